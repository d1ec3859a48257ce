//! What a document holds that no reader took. Each protocol's reader ends by asking here, so that it cannot drop
//! anything in silence, however little it knows.

use std::cell::RefCell;

use mmbridge_core::{Address, Extra, Loss, Party, Refusal, Request, Status};

use super::xml::{Element, Taken, XSI};

/// The most unread items of one message that are recorded by name. The rest share the name `more`.
const MAX_NAMED: usize = 50;
/// The most characters that are kept of a name or a value.
const MAX_TEXT_LENGTH: usize = 200;

/// Attributes that tell a parser how to treat their element, and say nothing of the message.
const PARSER_ATTRIBUTES: [&str; 6] = ["mustUnderstand", "encodingStyle", "actor", "role", "relay", "space"];

/// The things that were not read, as extras that every writer records as lost.
pub struct Unread {
    protocol: &'static str,
    /// A value that cannot be read is noted here, in place of refusing the message.
    is_lenient: bool,
    found: RefCell<Vec<Extra>>,
    /// The name of the first that states a sum of money.
    money: RefCell<Option<String>>,
}

impl Unread {
    /// For a request whose sender can mend a bad value and ask again.
    pub fn strict(protocol: &'static str) -> Self {
        Self { protocol, is_lenient: false, found: RefCell::default(), money: RefCell::default() }
    }

    /// For a report, an inbound message or an answer, which is worth more than any of its details.
    pub fn lenient(protocol: &'static str) -> Self {
        Self { is_lenient: true, ..Self::strict(protocol) }
    }

    pub fn is_lenient(&self) -> bool {
        self.is_lenient
    }

    /// An optional value. If it is unsound, a lenient reader goes on without it.
    pub fn optional<T: Default>(&self, value: Result<T, Refusal>) -> Result<T, Refusal> {
        match value {
            Err(refusal) if self.is_lenient => {
                self.add(refusal.part.as_deref().unwrap_or("a value"), "");
                Ok(T::default())
            }
            value => value,
        }
    }

    /// The address of a party, for a place in the model that can hold no more of it.
    pub fn address_of(&self, party: Party) -> Address {
        for extra in party.extras.iter().filter(|extra| !extra.spelling) {
            self.add(&extra.name, "");
        }
        party.address
    }

    pub fn add(&self, name: &str, value: &str) {
        let brief = |text: &str| text.chars().take(MAX_TEXT_LENGTH).collect::<String>();
        let mut found = self.found.borrow_mut();
        let (name, value) =
            if found.len() < MAX_NAMED { (brief(name), brief(value)) } else { ("more".into(), String::new()) };
        if !found.iter().any(|extra| extra.name == name) {
            found.push(Extra::unread(self.protocol, &name, value));
        }
    }

    /// Adds what is unread in an operation, by its path below that. From then on the operation counts as read.
    pub fn sweep(&self, operation: &Element<'_>) {
        self.sweep_below(operation.take(), &Path::Root, Values::Keep);
        operation.take_whole();
    }

    /// Adds what is unread in the rest of an envelope. A header may hold a secret, so no value is kept.
    pub fn sweep_envelope(&self, envelope: &Element<'_>) {
        self.sweep_below(envelope.take(), &Path::Root, Values::Omit);
    }

    fn sweep_below(&self, element: &Element<'_>, path: &Path<'_>, values: Values) {
        if element.taken.get() == Taken::Whole {
            return;
        }
        let add = |name: String, value: &str| self.add(&name, if values == Values::Keep { value } else { "" });
        for attribute in element.attributes.iter().filter(|attribute| !attribute.is_taken.get()) {
            let is_for_parser = attribute.namespace == XSI || PARSER_ATTRIBUTES.contains(&attribute.name);
            if !is_for_parser && !attribute.value.trim().is_empty() {
                let name = path.to(&format!("@{}", attribute.name));
                self.note_money(is_money(attribute.name, &attribute.value), &name);
                add(name, &attribute.value);
            }
        }
        if element.taken.get() < Taken::Text && !element.peek().is_empty() {
            let name = if matches!(path, Path::Root) { element.name.into() } else { path.to("text()") };
            self.note_money(is_money(element.name, element.peek()), &name);
            add(name, element.peek());
        }
        for child in element.children {
            if is_touched(child) {
                self.sweep_below(child, &Path::Below(path, child.name), values);
            } else {
                self.note_money(states_money_in(element, child), &path.to(child.name));
                add(path.to(child.name), child.all_text(" ").trim());
            }
        }
    }

    fn note_money(&self, is_money: bool, name: &str) {
        if is_money {
            self.money.borrow_mut().get_or_insert_with(|| name.into());
        }
    }

    pub fn into_extras(self) -> Vec<Extra> {
        self.found.into_inner()
    }

    pub fn into_losses(self) -> Vec<Loss> {
        self.into_extras().iter().filter_map(Extra::certain_loss).collect()
    }

    /// Refuses a request that would send messages for nothing, because its price was not read.
    pub fn refuse_money(&self) -> Result<(), Refusal> {
        let Some(name) = self.money.take().filter(|_| !self.is_lenient) else { return Ok(()) };
        let reason = format!("{name} states a price where the bridge cannot bill it: use the protocol's own place");
        Err(Refusal::new(Status::ChargingRefused, reason))
    }

    /// Gives what was not read to the request's message or report. If it has neither, these are its losses.
    pub fn attach_to(self, request: &mut Request) -> Result<Vec<Loss>, Refusal> {
        if matches!(request, Request::Submit(_) | Request::Replace(_)) {
            self.refuse_money()?;
        }
        Ok(match request.extras_mut() {
            Some(extras) => {
                extras.extend(self.into_extras());
                Vec::new()
            }
            None => self.into_losses(),
        })
    }
}

/// Whether a sweep records the values of what is unread, or only the names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Values {
    Keep,
    Omit,
}

/// Where an element is. It becomes text only if something there is unread.
enum Path<'p> {
    Root,
    Below(&'p Path<'p>, &'p str),
}

impl Path<'_> {
    fn to(&self, step: &str) -> String {
        match self {
            Self::Root => step.into(),
            Self::Below(parent, name) => parent.to(&format!("{name}/{step}")),
        }
    }
}

fn is_touched(element: &Element<'_>) -> bool {
    element.is_taken()
        || element.attributes.iter().any(|attribute| attribute.is_taken.get())
        || element.children.iter().any(is_touched)
}

/// Whether a name is one that vendors give to a price, and its value is not nothing.
fn is_money(name: &str, value: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let value = value.trim();
    let is_count = ["retry", "retries"].iter().any(|word| name.contains(word));
    let is_price = ["price", "tariff"].iter().any(|word| name.contains(word)) || (name.contains("amount") && !is_count);
    // These may also name a manner of charging, so they count only with a number.
    let may_be_price = ["fee", "cost", "charge", "charging", "billing"].iter().any(|word| name.ends_with(word));
    match value.parse::<f64>() {
        Ok(number) => number != 0.0 && (is_price || may_be_price),
        Err(_) => is_price && !value.is_empty(),
    }
}

/// Whether an element states a price or a tariff, at any depth.
pub fn states_money(element: &Element<'_>) -> bool {
    let in_attribute = |name, value| is_money(name, value) || (name == "value" && is_money(element.name, value));
    is_money(element.name, element.peek())
        || element.attributes.iter().any(|attribute| in_attribute(attribute.name, &attribute.value))
        || element.children.iter().any(|child| states_money_in(element, child))
}

/// The same for a child, which may have its meaning from its parent, as `value` has in `charging`.
fn states_money_in(parent: &Element<'_>, child: &Element<'_>) -> bool {
    let is_value = ["value", "sum", "total"].iter().any(|name| child.is(name));
    states_money(child) || (is_value && is_money(parent.name, child.peek()))
}
