//! `MMAPHeader` (4.1).

use mmbridge_core::{Refusal, Status};

use super::MMAP;
use crate::wire::soap::{Envelope, Received};
use crate::wire::values::{Names, unsigned};
use crate::wire::xml::{Element, Writer, is_name_token};
use crate::{Credentials, Secret};

/// What the body of a message is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum BodyType {
    /// A request.
    #[default]
    Request,
    /// The result of a request that succeeded.
    Success,
    /// The result of a request that failed.
    Error,
    /// Word that a request has arrived, and that its result will follow.
    Accepted,
}

const BODY_TYPES: Names<BodyType> = Names(&[
    ("Request", BodyType::Request),
    ("SuccessResponse", BodyType::Success),
    ("ErrorResponse", BodyType::Error),
    ("RequestAccepted", BodyType::Accepted),
]);

/// The `ApplicationContext` of a message.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// What the body is.
    pub body_type: BodyType,
    /// The session. Whoever knows its id can use it.
    pub session: Option<Secret>,
    /// The requester's number for the exchange.
    pub reference: Option<u32>,
}

impl Header {
    /// As much of the header as is sound, and the first problem.
    pub(super) fn read(message: &Received<'_>) -> (Self, Result<(), Refusal>) {
        let Some(context) = message.header("MMAPHeader").and_then(|header| header.child("ApplicationContext")) else {
            return (
                Self::default(),
                Err(Refusal::new(Status::Malformed, "the SOAP Header has no MMAPHeader with an ApplicationContext")),
            );
        };
        // The service is the one that the path names.
        if let Some(service) = message.header("MMAPHeader").and_then(|header| header.child("ServiceContext")) {
            service.attribute("serviceName");
        }
        let name = "sourceOperationReference";
        let reference = context.attribute(name).map(|text| unsigned(name, text)).transpose();
        let body_type = BODY_TYPES.optional("bodyType", context.attribute("bodyType"));
        let header = Self {
            body_type: body_type.clone().ok().flatten().unwrap_or_default(),
            session: context.attribute("sessionId").map(Secret::new),
            reference: reference.clone().ok().flatten(),
        };
        (header, reference.and(body_type).map(drop))
    }

    /// Opens `MMAPHeader` and writes the application context; the caller may add a service context, and closes it.
    pub(super) fn open<'e, 'n>(&self, envelope: &'e mut Envelope<'n>) -> &'e mut Writer<'n> {
        let xml = envelope.mandatory_header("mmap", MMAP, "MMAPHeader").open("ApplicationContext");
        xml.optional_attribute("bodyType", BODY_TYPES.name(self.body_type));
        xml.optional_attribute("sessionId", self.session.as_ref().map(Secret::expose).filter(|id| is_name_token(id)));
        xml.optional_attribute("sourceOperationReference", self.reference.map(|number| number.to_string())).close()
    }
}

/// The `AccessControl` anywhere below `parent`: the draft puts it in both contexts.
pub(super) fn read_access(parent: &Element<'_>) -> Option<Credentials> {
    let access = parent.descendant("AccessControl")?;
    if let Some(authentication) = access.child("Authentication") {
        // Asking for its text counts that as read, so that it is not recorded as a loss.
        authentication.text();
    }
    let password = access.descendant("Password").map(|password| password.text().to_owned());
    Some(Credentials::password(access.value_of("ApplicationIdentity")?, password.unwrap_or_default()))
}

/// Opens a `ServiceContext`; the caller may add billing, and closes it.
pub(super) fn open_service<'w, 'n>(
    xml: &'w mut Writer<'n>,
    name: &str,
    login: Option<(&str, &Secret)>,
) -> &'w mut Writer<'n> {
    xml.open("ServiceContext").attribute("serviceName", name);
    if let Some((user, password)) = login {
        xml.open("AccessControl").leaf("ApplicationIdentity", user);
        xml.open("Authentication").leaf("Password", password.expose()).close().close();
    }
    xml
}
