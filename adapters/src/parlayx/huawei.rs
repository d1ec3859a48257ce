//! Huawei's headers, which hold credentials and the linked id, for which the standard has no place.

use mmbridge_core::{Extra, Field, Message, Numbering, Refusal, Request, Status};

use super::{NAME, ParlayX};
use crate::Context;
use crate::ledger::Ledger;
use crate::wire::soap::{Envelope, Received};
use crate::wire::xml::Element;

const NAMESPACE: &str = "http://www.huawei.com.cn/schema/common/v2_1";
/// What marks the namespaces of China Telecom's copy of the header.
const CHINA_TELECOM: &str = "/ctcc/";
const SERVICE_ID: &str = "serviceId";

/// Adds what the header of a submit says. What cannot go on, such as another payer, stays unread.
pub fn read_request(received: &Received<'_>, message: &mut Message, numbering: &Numbering) -> Result<(), Refusal> {
    let Some(header) = received.header("RequestSOAPHeader") else { return Ok(()) };
    message.linked_id = header.value_of("linkid").map(str::to_owned);
    message.extras.extend(header.value_of(SERVICE_ID).map(|id| Extra::new(NAME, SERVICE_ID, id)));
    // `OA` and `FA` are written anew for each recipient, so they count as read only if they name the recipient.
    let names_recipient = |text: &str| {
        let address = numbering.read(text);
        (text.is_empty() || message.targets().all(|recipient| recipient.address().resembles(&address))).then_some(())
    };
    if let Some(originator) = header.child("OA") {
        originator.parsed(names_recipient);
    }
    let has_other_payer = header.child("FA").is_some_and(|payer| payer.parsed(names_recipient).is_none());
    if has_other_payer && message.bills() {
        return Err(Refusal::new(Status::ChargingRefused, "FA names a payer, and only the recipient can be billed"));
    }
    Ok(())
}

/// The linked id in the header of any other request. The rest names the bridge's own service at the peer.
pub fn read_link(received: &Received<'_>) -> Option<String> {
    let headers = ["NotifySOAPHeader", "RequestSOAPHeader"].into_iter().filter_map(|name| received.header(name));
    let read = |header: &Element<'_>| {
        header.pass_over(&[SERVICE_ID, "SAN"]);
        header.value_of("linkid").map(str::to_owned)
    };
    headers.filter_map(read).next()
}

/// A carrier gets a header only if it logs in by it. An application gets one whenever there is a linked id, and is
/// free to ignore it.
pub fn write(
    adapter: &ParlayX,
    envelope: &mut Envelope<'_>,
    request: &Request,
    context: &Context<'_>,
    ledger: &mut Ledger,
) {
    let is_event = matches!(request, Request::Inbound(_) | Request::Report(_));
    let link = request.message().and_then(|message| message.linked_id.as_ref());
    if adapter.peer.login.is_none() && !(is_event && link.is_some()) {
        return;
    }
    let stamp = context.now.unwrap_or_default().strftime("%Y%m%d%H%M%S").to_string();
    let login = adapter.peer.login.as_ref().and_then(|login| Some((&login.user, login.stamped(&stamp)?)));
    if login.is_none() && !(is_event && link.is_some()) {
        return;
    }
    let [name, user, password] = if is_event {
        ["NotifySOAPHeader", "spRevId", "spRevpassword"]
    } else {
        ["RequestSOAPHeader", "spId", "spPassword"]
    };
    let settings = &adapter.settings;
    let extras = request.message().map_or(&[][..], |message| &message.extras);
    let namespace = settings.header_namespace.as_deref().unwrap_or(NAMESPACE);
    let xml = envelope.header("hw", namespace, name);
    if let Some((id, proof)) = &login {
        xml.leaf(user, id).leaf(password, proof).optional(SERVICE_ID, settings.service_id.as_ref());
        xml.leaf("timeStamp", &stamp);
        // The service decides the price, so an application cannot choose another than the operator has set.
        if Extra::find(extras, NAME, SERVICE_ID) == settings.service_id.as_deref() {
            ledger.extra(extras, SERVICE_ID);
        }
    }
    if let Request::Submit(message) = request
        && let [only] = message.targets().collect::<Vec<_>>()[..]
    {
        let subscriber = adapter.peer.spell(only.address());
        xml.leaf("OA", subscriber.trim_start_matches('+')).leaf("FA", subscriber.trim_start_matches('+'));
    }
    let link_name = if namespace.contains(CHINA_TELECOM) { "linkId" } else { "linkid" };
    xml.optional(link_name, ledger.carried(Field::LinkedId, link)).close();
}
