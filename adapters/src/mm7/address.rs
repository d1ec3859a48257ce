use std::borrow::Cow;
use std::collections::BTreeSet;

use mmbridge_core::{Address, AddressKind, Extra, Numbering, Party, Recipient, Refusal, Role};

use super::names::ROLES;
use super::{Mm7, NAME, Release};
use crate::ledger::Ledger;
use crate::wire::unread::Unread;
use crate::wire::values::BOOLEAN;
use crate::wire::xml::{Element, Writer, is_name_token};

const FORMS: [&str; 3] = ["Number", "ShortCode", "RFC2822Address"];

/// The one address inside an element such as `Recipient`: typed, as the schemas have it, or bare text.
pub fn read_party(holder: &Element<'_>, numbering: &Numbering) -> Option<Party> {
    read_with(holder, |text| numbering.read(text))
}

/// The same for a sender, which may be a name.
pub fn read_sender(holder: &Element<'_>, numbering: &Numbering) -> Option<Party> {
    read_with(holder, |text| numbering.read_sender(text))
}

fn read_with(holder: &Element<'_>, read: impl Fn(&str) -> Address) -> Option<Party> {
    // The prose of the specification has the last name.
    match FORMS.iter().chain(&["RFC822Address"]).find_map(|form| holder.descendant(form)) {
        Some(typed) => typed.value().map(|_| read_typed(typed, read)),
        None => holder.value().map(|text| read_text(text, read).into()),
    }
}

/// Without its suffix an IPv4 address would pass for a number with dots in it.
fn read_text(text: &str, read: impl Fn(&str) -> Address) -> Address {
    match text.rsplit_once('/') {
        Some((ip, suffix)) if suffix.to_ascii_lowercase().starts_with("type=ipv") => Address::new(AddressKind::Ip, ip),
        _ => read(text),
    }
}

fn read_typed(element: &Element<'_>, read: impl Fn(&str) -> Address) -> Party {
    let text = element.text().trim();
    let coding = element.attribute("addressCoding").map(str::to_ascii_lowercase);
    let mut party = Party::from(match read_text(text, read) {
        _ if coding.is_some() => Address::new(AddressKind::Opaque, text),
        // Bare digits are a short code however many they are. A `+` or a scheme says for itself what follows.
        number if element.is("ShortCode") && number.is_number() && !text.contains(['+', ':']) => {
            Address::new(AddressKind::ShortCode, text.split('/').next().unwrap_or(text))
        }
        address => address,
    });
    if let Some(coding) = coding {
        let coding = if coding == "encrypted" { "encrypted" } else { "obfuscated" };
        party.extras.push(Extra::new(NAME, "addressCoding", coding));
        party
            .extras
            .extend(FORMS.iter().find(|form| element.is(form)).map(|form| Extra::spelling(NAME, "form", *form)));
    }
    party.extras.extend(element.attribute("id").map(|id| Extra::new(NAME, "id", id)));
    // The schemas' default, which some peers write out on every address.
    element.parsed_attribute("displayOnly", |text| BOOLEAN.find(text).filter(|shown| !shown));
    party
}

/// Adds the addresses of `Recipients`. Those that stand in it with no `To` round them count as `To`.
pub fn read_recipients(
    recipients: &Element<'_>,
    numbering: &Numbering,
    unread: &Unread,
    all: &mut Vec<Recipient>,
) -> Result<(), Refusal> {
    let read = |text: &str| numbering.read(text);
    let groups = recipients.children.iter().filter_map(|group| Some((group, ROLES.find(group.name)?)));
    for (group, role) in [(recipients, Role::To)].into_iter().chain(groups) {
        all.extend(group.value().map(|text| Recipient::new(read_text(text, read), role)));
        for element in group.children.iter().filter(|child| ROLES.find(child.name).is_none()) {
            let mut recipient = Recipient::new(read_typed(element, read), role);
            if element.is("Number") && recipient.address().kind() == AddressKind::Alphanumeric {
                recipient.party.address = Address::new(AddressKind::Invalid, element.text());
            }
            let display_only = BOOLEAN.optional("displayOnly", element.attribute("displayOnly"));
            recipient.display_only = unread.optional(display_only)?.unwrap_or(false);
            all.push(recipient);
        }
    }
    Ok(())
}

/// What only the addresses in `Recipients` have. Any other address takes the default.
#[derive(Default)]
pub struct AddressOptions<'a> {
    /// Goes before a phone number.
    prefix: &'a str,
    display_only: bool,
}

/// Writes addresses in one peer's dialect.
pub struct AddressWriter<'a> {
    pub adapter: &'a Mm7,
    pub release: Release,
    /// The `id` attributes so far: the schema wants them unique.
    pub ids: BTreeSet<String>,
}

impl AddressWriter<'_> {
    pub fn text<'t>(&self, address: &'t Address, prefix: &str) -> Cow<'t, str> {
        let text = self.adapter.peer.spell(address);
        let suffix = &self.adapter.settings.number_suffix;
        let is_changed = self.release.is_early() || !prefix.is_empty() || !suffix.is_empty();
        match address.kind() {
            AddressKind::International | AddressKind::National if is_changed => {
                [prefix, if self.release.is_early() { text.trim_start_matches('+') } else { &text }, suffix]
                    .concat()
                    .into()
            }
            AddressKind::Ip => format!("{text}/TYPE=IPv{}", if text.contains(':') { 6 } else { 4 }).into(),
            _ => text,
        }
    }

    /// Writes an address as a `Number`, a `ShortCode` or an `RFC2822Address`.
    pub fn typed(&mut self, xml: &mut Writer<'_>, ledger: &mut Ledger, party: &Party, options: AddressOptions<'_>) {
        let text = self.text(&party.address, options.prefix);
        let spelled =
            Extra::find(&party.extras, NAME, "form").and_then(|form| FORMS.into_iter().find(|known| *known == form));
        let form = match party.address.kind() {
            AddressKind::International | AddressKind::National => "Number",
            _ if self.release.is_early() && !is_name_token(&text) => "RFC2822Address",
            AddressKind::ShortCode | AddressKind::Alphanumeric if self.adapter.settings.short_codes_as_numbers => {
                "Number"
            }
            AddressKind::ShortCode | AddressKind::Alphanumeric | AddressKind::Group => "ShortCode",
            _ => spelled.unwrap_or("RFC2822Address"),
        };
        xml.open(form).optional_attribute("displayOnly", options.display_only.then_some("true"));
        if self.release >= Release::R6_0 {
            xml.optional_attribute("addressCoding", ledger.extra(&party.extras, "addressCoding"));
            let is_id = |id: &str| {
                is_name_token(id) && !id.contains(':') && id.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            };
            if Extra::find(&party.extras, NAME, "id").is_some_and(|id| is_id(id) && self.ids.insert(id.into())) {
                xml.optional_attribute("id", ledger.extra(&party.extras, "id"));
            }
        }
        xml.text(&text).close();
    }

    /// An element that the schema requires to hold an address, even if none is known.
    pub fn single(&mut self, xml: &mut Writer<'_>, ledger: &mut Ledger, name: &'static str, party: Option<&Party>) {
        xml.open(name);
        match party {
            Some(party) => self.typed(xml, ledger, party, AddressOptions::default()),
            None => {
                xml.open("RFC2822Address").close();
            }
        }
        xml.close();
    }

    pub fn recipients(&mut self, xml: &mut Writer<'_>, ledger: &mut Ledger, recipients: &[Recipient]) {
        // Recipients that must not see each other go as Bcc, unless there is no other.
        let role_of = |recipient: &Recipient| match recipient.role {
            Role::Private if recipients.len() == 1 => "To",
            role => ROLES.name(role).unwrap_or("Bcc"),
        };
        let prefix = &self.adapter.settings.number_prefix;
        xml.open("Recipients");
        for group in recipients.chunk_by(|a, b| role_of(a) == role_of(b)) {
            xml.open(role_of(&group[0]));
            for recipient in group {
                let options = AddressOptions { prefix, display_only: recipient.display_only };
                self.typed(xml, ledger, &recipient.party, options);
            }
            xml.close();
        }
        xml.close();
    }
}
