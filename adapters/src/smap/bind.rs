//! Binds and feature sets (4.2.1 to 4.2.3, 7.7, 7.8).

use mmbridge_core::{Address, Numbering, Refusal};
use serde::{Deserialize, Serialize};

use super::header::{open_service, read_access};
use super::names::link_of;
use super::{Billing, SMAP, address};
use crate::Secret;
use crate::wire::unread::Unread;
use crate::wire::uri::any_uri;
use crate::wire::values::{BOOLEAN, Names, boolean, invalid, missing};
use crate::wire::xml::{Element, Writer, is_name_token};

const OPERATIONS: [&str; 5] = ["SubmitRequest", "DeliverRequest", "QueryRequest", "CancelRequest", "ReplaceRequest"];
const IS_PEER: Names<bool> = Names(&[("client", false), ("peer", true)]);

/// A request for a session: `BindRequest`, or `BindBackRequest`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Bind {
    /// A peer-to-peer session, not a client session.
    pub peer: bool,
    /// The number of open requests that the binder would like.
    pub window: Option<u32>,
    /// Where the other side should bind in turn.
    pub return_path: Option<ReturnPath>,
    /// In a bind in the other direction, the [`ReturnPath::parameters`] of the bind that asked for it.
    pub parameters: Option<String>,
    /// What the binder needs and offers.
    pub features: Features,
    /// How the session's messages are billed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub billing: Option<Billing>,
}

/// Where and how to bind back.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReturnPath {
    /// The URL.
    pub link: String,
    /// The `serviceName` to present there.
    pub service_name: Option<String>,
    /// The identity and password to present there.
    #[serde(skip)]
    pub login: Option<(String, Secret)>,
    /// XML to repeat there.
    pub parameters: Option<String>,
}

impl ReturnPath {
    /// A path that asks for one token to be repeated.
    pub fn with_token(link: impl Into<String>, token: &str) -> Self {
        let mut xml = Writer::fragment();
        xml.open("token").declare("", "urn:mmbridge:bind").text(token);
        Self { link: link.into(), parameters: Some(xml.finish()), ..Self::default() }
    }
}

/// What one side of a session announces.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Features {
    /// The operations that it will request.
    pub required: Vec<String>,
    /// The operations that it takes.
    pub supported: Vec<String>,
    /// Whether it takes extended headers.
    pub extended_headers: bool,
    /// Whether it takes extended addresses.
    pub extended_addresses: bool,
    /// The most bytes of user data in a message.
    pub max_message_size: Option<u32>,
    /// Whether a submit to several destinations gets a result for each.
    pub expanded_responses: Option<bool>,
    /// The addresses whose messages it wants.
    pub addresses: Vec<Address>,
    /// Further such addresses, by what they hold. `^` and `$` tie that to their start and their end.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ranges: Vec<String>,
}

/// The text of a `Range`, which by the schema has only these characters.
fn range(element: &Element<'_>) -> Result<String, Refusal> {
    let text = element.text().trim();
    // Like an address, a range matches a number of any type, so these attributes only count as read.
    element.attribute("TON");
    element.attribute("NPI");
    let inner = text.strip_prefix('^').unwrap_or(text);
    let inner = inner.strip_suffix('$').unwrap_or(inner);
    if text.is_empty() || !inner.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'+') {
        return Err(invalid("Range", text, "digits or letters, with `^` for the start and `$` for the end"));
    }
    Ok(text.to_ascii_uppercase())
}

fn is_in_range(range: &str, address: &Address) -> bool {
    let address = address.as_str().trim_start_matches('+').to_ascii_uppercase();
    let inner = range.trim_start_matches(['^', '+']).trim_end_matches('$');
    match (range.starts_with(['^', '+']), range.ends_with('$')) {
        (true, true) => address == inner,
        (true, false) => address.starts_with(inner),
        (false, true) => address.ends_with(inner),
        (false, false) => address.contains(inner),
    }
}

impl Features {
    /// Whether it wants the messages to an address. With no addresses or ranges it wants all.
    pub fn wants(&self, address: &Address) -> bool {
        let bare = |address: &Address| address.as_str().trim_start_matches('+').to_ascii_lowercase();
        (self.addresses.is_empty() && self.ranges.is_empty())
            || self.addresses.iter().any(|wanted| bare(wanted) == bare(address))
            || self.ranges.iter().any(|range| is_in_range(range, address))
    }

    /// Whether it takes an operation. One that lists none of SMAP's, as in the draft's examples, takes them all.
    pub fn supports(&self, operation: &str) -> bool {
        let lists = |operation: &str| self.supported.iter().any(|listed| listed.eq_ignore_ascii_case(operation));
        lists(operation) || !OPERATIONS.into_iter().any(lists)
    }

    pub(super) fn read(parent: &Element<'_>, numbering: &Numbering, unread: &Unread) -> Result<Self, Refusal> {
        let mut features = Self::default();
        for set in parent.children.iter().filter(|child| child.name.contains("Feature")) {
            // These say where the features are defined. Only SMAP defines any, so they only count as read.
            set.take();
            set.attribute("namespace");
            set.attribute("location");
            // Profiles are known by their URLs, which are never fetched.
            let profile = set.parsed_attribute("href", |url| match &*url.rsplit('/').next()?.to_ascii_lowercase() {
                "smapbasic.xml" => Some(&[][..]),
                "smapadmin.xml" => Some(&["QueryRequest", "CancelRequest", "ReplaceRequest"][..]),
                _ => None,
            });
            if let Some(further) = profile {
                features.required.extend(["SubmitRequest"].iter().chain(further).map(|name| name.to_string()));
                features
                    .supported
                    .extend(["SubmitRequest", "DeliverRequest"].iter().chain(further).map(|name| name.to_string()));
                features.max_message_size = Some(140);
                features.expanded_responses = Some(true);
            }
            let words = |name| {
                set.descendant(name)
                    .into_iter()
                    .flat_map(|list| list.text().split_whitespace())
                    .filter(|word| is_name_token(word))
                    .take(64)
                    .map(str::to_owned)
            };
            features.required.extend(words("RequiredOperations"));
            features.supported.extend(words("SupportedOperations"));
            for option in words("Options") {
                match &*option.to_ascii_lowercase() {
                    "extendedheaders" => features.extended_headers = true,
                    "extendedaddressing" => features.extended_addresses = true,
                    _ => unread.add("FeatureSet/Options", &option),
                }
            }
            if let Some(parameters) = set.child("Parameters") {
                features.max_message_size = number(parameters, "maxMessageSize")?.or(features.max_message_size);
                let expanded =
                    BOOLEAN.optional("expandedSubmitResponse", parameters.attribute("expandedSubmitResponse"))?;
                features.expanded_responses = expanded.or(features.expanded_responses);
            }
            for wanted in set
                .child("ApplicationSettings")
                .iter()
                .flat_map(|settings| settings.children_named("ApplicationAddress"))
            {
                let address = match wanted.child("Number") {
                    Some(_) => Some(address::read(wanted, numbering, unread)?),
                    None => address::read_optional(wanted, "SMAddress", numbering, unread)?,
                };
                features.addresses.extend(address.map(|party| unread.address_of(party)));
                features.ranges.extend(wanted.child("Range").map(range).transpose()?);
            }
        }
        Ok(features)
    }

    pub(super) fn write(&self, xml: &mut Writer<'_>, parameters: Option<&str>) {
        let options = [("ExtendedHeaders", self.extended_headers), ("ExtendedAddressing", self.extended_addresses)];
        let options: Vec<_> = options.into_iter().filter_map(|(name, offered)| offered.then_some(name)).collect();
        xml.open("FeatureSet");
        for (name, list) in [
            ("RequiredOperations", self.required.join(" ")),
            ("SupportedOperations", self.supported.join(" ")),
            ("Options", options.join(" ")),
        ] {
            xml.optional(name, Some(list).filter(|list| !list.is_empty()));
        }
        if self.max_message_size.is_some() || self.expanded_responses.is_some() {
            xml.open("Parameters")
                .optional_attribute("maxMessageSize", self.max_message_size.map(|size| size.to_string()));
            xml.optional_attribute("expandedSubmitResponse", self.expanded_responses.map(boolean)).close();
        }
        if parameters.is_some() || !self.addresses.is_empty() || !self.ranges.is_empty() {
            xml.open("ApplicationSettings");
            if let Some(markup) = parameters {
                xml.open("Parameters").markup(markup).close();
            }
            let outer = xml.use_prefix("smap");
            for wanted in &self.addresses {
                address::write_required(
                    xml.open("ApplicationAddress").declare("smap", SMAP),
                    "SMAddress",
                    Some(wanted),
                );
                xml.close();
            }
            for range in &self.ranges {
                xml.open("ApplicationAddress").declare("smap", SMAP).leaf("Range", range).close();
            }
            xml.use_prefix(outer);
            xml.close();
        }
        xml.close();
    }
}

fn number(element: &Element<'_>, name: &str) -> Result<Option<u32>, Refusal> {
    element.attribute(name).map(|text| text.parse().map_err(|_| invalid(name, text, "a whole number"))).transpose()
}

pub(super) fn read_window(parent: &Element<'_>) -> Result<Option<u32>, Refusal> {
    parent.child("SessionControl").map_or(Ok(None), |control| number(control, "maxOutstandingRequests"))
}

fn markup_of(parameters: &Element<'_>) -> Option<String> {
    for child in parameters.children {
        child.take_whole();
    }
    let markup = match parameters.value() {
        Some(_) => Writer::copy_of_content(parameters),
        None => Writer::copy_of(parameters.children),
    };
    Some(markup).filter(|markup| !markup.is_empty())
}

impl Bind {
    pub(super) fn read(element: &Element<'_>, numbering: &Numbering, unread: &Unread) -> Result<Self, Refusal> {
        let control = element.child("SessionControl");
        let return_path = control.and_then(|control| control.child("ReturnSession")).map(|session| {
            let path = session.child("SessionReturnPath").and_then(link_of);
            Ok::<_, Refusal>(ReturnPath {
                link: path.ok_or_else(|| missing("SessionReturnPath/@link"))?.into(),
                service_name: session
                    .child("ServiceContext")
                    .and_then(|context| context.attribute("serviceName"))
                    .map(str::to_owned),
                login: read_access(session)
                    .and_then(|access| Some((access.user().into(), access.clear_password()?.clone()))),
                parameters: session.descendant("Parameters").and_then(markup_of),
            })
        });
        let in_settings = || element.descendant("ApplicationSettings")?.child("Parameters");
        Ok(Self {
            peer: IS_PEER
                .optional("sessionType", control.and_then(|control| control.attribute("sessionType")))?
                .unwrap_or(false),
            window: read_window(element)?,
            return_path: return_path.transpose()?,
            parameters: element.child("Parameters").or_else(in_settings).and_then(markup_of),
            features: Features::read(element, numbering, unread)?,
            billing: None,
        })
    }

    /// Writes the children of a `BindRequest`, or of a `BindBackRequest`.
    pub(super) fn write(&self, xml: &mut Writer<'_>, is_back: bool) {
        if let Some(markup) = self.parameters.as_ref().filter(|_| is_back) {
            xml.open("Parameters").markup(markup).close();
        }
        xml.open("SessionControl").optional_attribute("sessionType", IS_PEER.name(self.peer).filter(|_| !is_back));
        xml.optional_attribute("maxOutstandingRequests", self.window.map(|window| window.to_string()));
        if let Some(path) = self.return_path.as_ref().filter(|_| !is_back) {
            xml.open("ReturnSession").open("SessionReturnPath").attribute("link", &any_uri(&path.link)).close();
            if path.service_name.is_some() || path.login.is_some() {
                let login = path.login.as_ref().map(|(user, password)| (user.as_str(), password));
                open_service(xml, path.service_name.as_deref().unwrap_or("sms"), login).close();
            }
            if let Some(markup) = &path.parameters {
                xml.open("Parameters").markup(markup).close();
            }
            xml.close();
        }
        // A return bind for a client session has no place of its own for the parameters.
        self.features.write(xml.close(), self.parameters.as_deref().filter(|_| !is_back));
    }
}
