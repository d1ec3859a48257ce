//! A self-contained WSDL for each interface, made from the table of operations.

use super::Version;
use super::interface::{Edition, Family, Interface, Kind, OPERATIONS, Operation};
use crate::Payload;
use crate::wire::xml::Writer;

const COMMON: &[(&str, &str)] = &[
    ("ChargingInformation", "description:string currency:string? amount:decimal? code:string?"),
    ("SimpleReference", "endpoint:anyURI interfaceName:string correlator:string"),
    ("ServiceException", "messageId:string text:string variables:string*"),
    ("PolicyException", "messageId:string text:string variables:string*"),
];

const FAULTS: [&str; 2] = ["ServiceException", "PolicyException"];

/// The structures and enumerations. An enumeration's values have no type.
const TYPES: &[(Option<Family>, &str, &str)] = &[
    (None, "DeliveryInformation", "address:anyURI deliveryStatus:DeliveryStatus"),
    (
        None,
        "DeliveryStatus",
        "DeliveredToNetwork DeliveredToTerminal DeliveryUncertain DeliveryImpossible MessageWaiting DeliveryNotificationNotSupported",
    ),
    (
        Some(Family::Sms),
        "SmsMessage",
        "message:string senderAddress:anyURI smsServiceActivationNumber:anyURI dateTime:dateTime?",
    ),
    (Some(Family::Sms), "SmsFormat", "Ems SmartMessaging"),
    (Some(Family::Mms), "MessagePriority", "Default Low Normal High"),
    (
        Some(Family::Mms),
        "MessageReference",
        "messageIdentifier:string? messageServiceActivationNumber:string senderAddress:anyURI subject:string? \
         priority:MessagePriority message:string? dateTime:dateTime?",
    ),
    (Some(Family::Mms), "MessageURI", "bodyText:string? fileReferences:anyURI*"),
    (
        Some(Family::Mms),
        "ScheduledDeliveryInformation",
        "deliveryStatus:ScheduledDeliveryStatus numberOfMessagesSent:int?",
    ),
    (Some(Family::Mms), "ScheduledDeliveryStatus", "Scheduled NotSent Sent Cancelled PartiallySent StatusUnavailable"),
];

/// The WSDL of the interface that a segment of `path` names (by default `SendMessage`), in the release that another
/// segment names.
pub fn describe(path: &str, url: &str) -> Option<Payload> {
    let segments = || path.split('/');
    let named = segments().rev().find_map(|segment| {
        Interface::all().find(|interface| interface.name().eq_ignore_ascii_case(segment.trim_end_matches("Service")))
    });
    let version = segments().find_map(|segment| match segment {
        "2.1" | "parlayx21" => Some(Version::V2_1),
        "3.0" | "parlayx30" => Some(Version::V3_0),
        _ => None,
    });
    let interface = named.or_else(|| Interface::all().next())?;
    let edition = Edition::of(interface.family, version);
    let operations: Vec<_> = OPERATIONS
        .iter()
        .filter(|operation| operation.interface == interface && operation.since() <= edition.version())
        .collect();
    let faults = if interface.kind == Kind::Notification { &[][..] } else { &FAULTS };
    let name = interface.name();
    let local = edition.local(interface);
    let target_namespace = local.replace("/schema/", "/wsdl/").replace("/local", "/service");

    let mut xml = Writer::document();
    xml.use_prefix("wsdl");
    xml.open("definitions")
        .attribute("name", name)
        .attribute("targetNamespace", &target_namespace)
        .declare("tns", &target_namespace);
    xml.declare("wsdl", "http://schemas.xmlsoap.org/wsdl/").declare("soap", "http://schemas.xmlsoap.org/wsdl/soap/");
    xml.declare("xsd", "http://www.w3.org/2001/XMLSchema").declare("loc", &local);
    xml.declare("common", &edition.common()).declare("types", &edition.types());
    schemas(&mut xml, interface, edition, &operations);

    let messages = operations
        .iter()
        .flat_map(|operation| [operation.name, operation.response])
        .map(|name| (name, "loc", "parameters"));
    for (name, prefix, part) in messages.chain(faults.iter().map(|name| (*name, "common", *name))) {
        xml.open("message").attribute("name", name).open("part").attribute("name", part);
        xml.attribute("element", &format!("{prefix}:{name}")).close().close();
    }

    xml.open("portType").attribute("name", name);
    for operation in &operations {
        xml.open("operation").attribute("name", operation.name);
        xml.open("input").attribute("message", &format!("tns:{}", operation.name)).close();
        xml.open("output").attribute("message", &format!("tns:{}", operation.response)).close();
        for fault in faults {
            xml.open("fault").attribute("name", fault).attribute("message", &format!("tns:{fault}")).close();
        }
        xml.close();
    }

    xml.close().open("binding").attribute("name", &format!("{name}Binding")).attribute("type", &format!("tns:{name}"));
    xml.open("soap:binding")
        .attribute("style", "document")
        .attribute("transport", "http://schemas.xmlsoap.org/soap/http")
        .close();
    for operation in &operations {
        xml.open("operation")
            .attribute("name", operation.name)
            .open("soap:operation")
            .attribute("soapAction", "")
            .close();
        for direction in ["input", "output"] {
            xml.open(direction).open("soap:body").attribute("use", "literal").close().close();
        }
        for fault in faults {
            xml.open("fault")
                .attribute("name", fault)
                .open("soap:fault")
                .attribute("name", fault)
                .attribute("use", "literal")
                .close()
                .close();
        }
        xml.close();
    }

    xml.close().open("service").attribute("name", &format!("{name}Service"));
    xml.open("port").attribute("name", name).attribute("binding", &format!("tns:{name}Binding"));
    xml.open("soap:address").attribute("location", url);
    Some(Payload::new("text/xml; charset=utf-8", xml.finish()))
}

fn schemas(xml: &mut Writer<'_>, interface: Interface, edition: Edition, operations: &[&Operation]) {
    xml.open("types").use_prefix("xsd");
    xml.open("schema").attribute("targetNamespace", &edition.common());
    for (name, fields) in COMMON {
        define(xml, name, fields);
    }
    for name in FAULTS {
        xml.open("element").attribute("name", name).attribute("type", &format!("common:{name}")).close();
    }

    xml.close().open("schema").attribute("targetNamespace", &edition.types());
    let family_types = TYPES.iter().filter(|(family, ..)| family.is_none_or(|family| family == interface.family));
    for (_, name, fields) in family_types {
        define(xml, name, fields);
    }

    xml.close()
        .open("schema")
        .attribute("targetNamespace", &edition.local(interface))
        .attribute("elementFormDefault", "qualified");
    for namespace in [edition.common(), edition.types()] {
        xml.open("import").attribute("namespace", &namespace).close();
    }
    for (name, fields) in operations
        .iter()
        .flat_map(|operation| [(operation.name, operation.signature.0), (operation.response, operation.signature.1)])
    {
        xml.open("element").attribute("name", name).attribute("type", &format!("loc:{name}")).close();
        define(xml, name, fields);
    }
    xml.close().close().use_prefix("wsdl");
}

fn define(xml: &mut Writer<'_>, name: &str, fields: &str) {
    if !fields.is_empty() && !fields.contains(':') {
        xml.open("simpleType").attribute("name", name).open("restriction").attribute("base", "xsd:string");
        for value in fields.split_whitespace() {
            xml.open("enumeration").attribute("value", value).close();
        }
    } else {
        xml.open("complexType").attribute("name", name).open("sequence");
        for (field, spec) in fields.split_whitespace().filter_map(|field| field.split_once(':')) {
            let kind = spec.trim_end_matches(['?', '+', '*']);
            let prefix = match kind {
                _ if COMMON.iter().any(|(name, _)| *name == kind) => "common",
                _ if kind.starts_with(char::is_uppercase) => "types",
                _ => "xsd",
            };
            xml.open("element").attribute("name", field).attribute("type", &format!("{prefix}:{kind}"));
            xml.optional_attribute("minOccurs", spec.ends_with(['?', '*']).then_some("0"));
            xml.optional_attribute("maxOccurs", spec.ends_with(['+', '*']).then_some("unbounded")).close();
        }
    }
    xml.close().close();
}
