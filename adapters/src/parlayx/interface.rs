//! The interfaces, their operations and their namespaces.

use super::Version;

const ROOT: &str = "http://www.csapi.org/schema/parlayx/";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Sms,
    Mms,
}

impl Family {
    pub fn segment(self) -> &'static str {
        match self {
            Self::Sms => "sms",
            Self::Mms => "multimedia_messaging",
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Send,
    Receive,
    Notification,
    Manager,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interface {
    pub family: Family,
    pub kind: Kind,
}

impl Interface {
    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = [Kind::Send, Kind::Receive, Kind::Notification, Kind::Manager];
        [Family::Mms, Family::Sms].into_iter().flat_map(move |family| kinds.map(|kind| Self { family, kind }))
    }

    pub fn name(self) -> &'static str {
        match (self.family, self.kind) {
            (Family::Mms, Kind::Send) => "SendMessage",
            (Family::Mms, Kind::Receive) => "ReceiveMessage",
            (Family::Mms, Kind::Notification) => "MessageNotification",
            (Family::Mms, Kind::Manager) => "MessageNotificationManager",
            (Family::Sms, Kind::Send) => "SendSms",
            (Family::Sms, Kind::Receive) => "ReceiveSms",
            (Family::Sms, Kind::Notification) => "SmsNotification",
            (Family::Sms, Kind::Manager) => "SmsNotificationManager",
        }
    }

    fn segment(self) -> &'static str {
        match self.kind {
            Kind::Send => "send",
            Kind::Receive => "receive",
            Kind::Notification => "notification",
            Kind::Manager => "notification_manager",
        }
    }
}

/// The version in each namespace, which is per file and not the number of the release.
#[derive(Debug, Clone, Copy)]
pub struct Edition {
    family: Family,
    version: Version,
    ordinary: &'static str,
    manager: &'static str,
    types: &'static str,
    common: &'static str,
}

const EDITIONS: [Edition; 5] = [
    Edition {
        family: Family::Mms,
        version: Version::V3_0,
        ordinary: "v3_1",
        manager: "v3_2",
        types: "v3_0",
        common: "v3_1",
    },
    Edition {
        family: Family::Mms,
        version: Version::V2_1,
        ordinary: "v2_4",
        manager: "v2_5",
        types: "v2_4",
        common: "v2_1",
    },
    Edition {
        family: Family::Sms,
        version: Version::V2_1,
        ordinary: "v2_2",
        manager: "v2_3",
        types: "v2_2",
        common: "v2_1",
    },
    Edition {
        family: Family::Sms,
        version: Version::V3_0,
        ordinary: "v3_1",
        manager: "v3_2",
        types: "v3_0",
        common: "v3_1",
    },
    Edition {
        family: Family::Sms,
        version: Version::V2_0,
        ordinary: "v2_1",
        manager: "v2_2",
        types: "v2_1",
        common: "v2_1",
    },
];

impl Edition {
    /// With no version, the one whose WSDLs are published: 3.0 for multimedia and 2.1 for SMS.
    pub fn of(family: Family, version: Option<Version>) -> Self {
        let version = if family == Family::Mms { version.map(|version| version.max(Version::V2_1)) } else { version };
        let found = EDITIONS
            .into_iter()
            .find(|edition| edition.family == family && version.is_none_or(|version| edition.version == version));
        found.unwrap_or(EDITIONS[0])
    }

    pub fn version(self) -> Version {
        self.version
    }

    pub fn local(self, interface: Interface) -> String {
        local(ROOT, interface, if interface.kind == Kind::Manager { self.manager } else { self.ordinary })
    }

    pub fn types(self) -> String {
        format!("{ROOT}{}/{}", self.family.segment(), self.types)
    }

    pub fn common(self) -> String {
        format!("{ROOT}common/{}", self.common)
    }
}

fn local(root: &str, interface: Interface, version: &str) -> String {
    [root, interface.family.segment(), "/", interface.segment(), "/", version, "/local"].concat()
}

/// The namespace of an operation, taken apart. Operators have copied the interfaces under roots of their own.
#[derive(Debug, Clone, Copy)]
pub struct Namespace<'a> {
    root: &'a str,
    pub interface: Interface,
    version: &'a str,
}

impl<'a> Namespace<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (rest, version) = text.strip_suffix("/local")?.rsplit_once('/')?;
        let (rest, kind) = rest.rsplit_once('/')?;
        let interface = Interface::all()
            .find(|interface| interface.segment() == kind && rest.ends_with(interface.family.segment()))?;
        Some(Self { root: rest.strip_suffix(interface.family.segment())?, interface, version })
    }

    /// The published edition that it belongs to, if any.
    fn edition(self) -> Option<Edition> {
        EDITIONS.into_iter().find(|edition| {
            let version = if self.interface.kind == Kind::Manager { edition.manager } else { edition.ordinary };
            edition.family == self.interface.family && version == self.version
        })
    }

    pub fn release(self) -> Version {
        self.edition().map_or(if self.version < "v3" { Version::V2_1 } else { Version::V3_0 }, Edition::version)
    }

    /// The namespace of another interface at the same peer.
    pub fn sibling(self, interface: Interface) -> String {
        let edition = Edition::of(interface.family, Some(self.release()));
        let version = match self.edition() {
            None if interface.family == self.interface.family => self.version,
            _ if interface.kind == Kind::Manager => edition.manager,
            _ => edition.ordinary,
        };
        local(self.root, interface, version)
    }

    /// The namespace of faults.
    pub fn common(self) -> String {
        format!("{}common/{}", self.root, Edition::of(self.interface.family, Some(self.release())).common)
    }
}

/// What an operation does. Most exist once for SMS and once for multimedia.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Send,
    SendLogo,
    SendRingtone,
    Schedule,
    CancelScheduled,
    ScheduledStatus,
    Status,
    Poll,
    Fetch,
    FetchLinks,
    NotifyReception,
    NotifyReceipt,
    Start,
    Stop,
    StartReceipts,
    StopReceipts,
}

#[derive(Debug)]
pub struct Operation {
    pub name: &'static str,
    pub response: &'static str,
    pub interface: Interface,
    pub action: Action,
    /// The parts of the request and then of the response, as `name:type`, with `?`, `+` or `*` after the type.
    pub signature: (&'static str, &'static str),
}

macro_rules! operation {
    ($name:literal, $family:ident, $kind:ident, $action:ident, $input:literal, $output:literal) => {
        Operation {
            name: $name,
            response: concat!($name, "Response"),
            interface: Interface { family: Family::$family, kind: Kind::$kind },
            action: Action::$action,
            signature: ($input, $output),
        }
    };
}

#[rustfmt::skip]
pub const OPERATIONS: &[Operation] = &[
    operation!("sendMessage", Mms, Send, Send,
        "addresses:anyURI+ senderAddress:string? subject:string? priority:MessagePriority? \
         charging:ChargingInformation? receiptRequest:SimpleReference?", "result:string"),
    operation!("getMessageDeliveryStatus", Mms, Send, Status, "requestIdentifier:string", "result:DeliveryInformation*"),
    operation!("scheduleMessage", Mms, Send, Schedule,
        "addresses:anyURI+ senderAddress:string? subject:string? priority:MessagePriority? \
         charging:ChargingInformation? startTime:dateTime stopTime:dateTime", "result:string"),
    operation!("cancelScheduledMessage", Mms, Send, CancelScheduled, "requestIdentifier:string", ""),
    operation!("getScheduledMessageStatus", Mms, Send, ScheduledStatus,
        "requestIdentifier:string", "result:ScheduledDeliveryInformation"),
    operation!("getReceivedMessages", Mms, Receive, Poll,
        "registrationIdentifier:string priority:MessagePriority?", "result:MessageReference*"),
    operation!("getMessageURIs", Mms, Receive, FetchLinks, "messageRefIdentifier:string", "result:MessageURI"),
    operation!("getMessage", Mms, Receive, Fetch, "messageRefIdentifier:string", ""),
    operation!("notifyMessageReception", Mms, Notification, NotifyReception, "correlator:string message:MessageReference", ""),
    operation!("notifyMessageDeliveryReceipt", Mms, Notification, NotifyReceipt,
        "correlator:string deliveryStatus:DeliveryInformation", ""),
    operation!("startMessageNotification", Mms, Manager, Start,
        "reference:SimpleReference messageServiceActivationNumber:anyURI criteria:string?", ""),
    operation!("stopMessageNotification", Mms, Manager, Stop, "correlator:string", ""),
    operation!("startDeliveryReceiptNotification", Mms, Manager, StartReceipts,
        "reference:SimpleReference filterCriteria:string", ""),
    operation!("stopDeliveryReceiptNotification", Mms, Manager, StopReceipts, "correlator:string", ""),
    operation!("sendSms", Sms, Send, Send,
        "addresses:anyURI+ senderName:string? charging:ChargingInformation? message:string \
         receiptRequest:SimpleReference?", "result:string"),
    operation!("sendSmsLogo", Sms, Send, SendLogo,
        "addresses:anyURI+ senderName:string? charging:ChargingInformation? image:base64Binary smsFormat:SmsFormat \
         receiptRequest:SimpleReference?", "result:string"),
    operation!("sendSmsRingtone", Sms, Send, SendRingtone,
        "addresses:anyURI+ senderName:string? charging:ChargingInformation? ringtone:string smsFormat:SmsFormat \
         receiptRequest:SimpleReference?", "result:string"),
    operation!("getSmsDeliveryStatus", Sms, Send, Status, "requestIdentifier:string", "result:DeliveryInformation*"),
    operation!("getReceivedSms", Sms, Receive, Poll, "registrationIdentifier:string", "result:SmsMessage*"),
    operation!("notifySmsReception", Sms, Notification, NotifyReception, "correlator:string message:SmsMessage", ""),
    operation!("notifySmsDeliveryReceipt", Sms, Notification, NotifyReceipt,
        "correlator:string deliveryStatus:DeliveryInformation", ""),
    operation!("startSmsNotification", Sms, Manager, Start,
        "reference:SimpleReference smsServiceActivationNumber:anyURI criteria:string?", ""),
    operation!("stopSmsNotification", Sms, Manager, Stop, "correlator:string", ""),
];

impl Operation {
    pub fn named(name: &str) -> Option<&'static Self> {
        OPERATIONS.iter().find(|operation| operation.name.eq_ignore_ascii_case(name))
    }

    pub fn find(family: Family, action: Action) -> Option<&'static Self> {
        OPERATIONS.iter().find(|operation| operation.interface.family == family && operation.action == action)
    }

    /// The first release that has it.
    pub fn since(&self) -> Version {
        use Action::{CancelScheduled, Schedule, ScheduledStatus, StartReceipts, StopReceipts};
        let is_new = matches!(self.action, Schedule | CancelScheduled | ScheduledStatus | StartReceipts | StopReceipts);
        if is_new { Version::V3_0 } else { Version::V2_0 }
    }
}
