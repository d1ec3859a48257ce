//! `Billing` (4.1.3), which may hold anything. It is kept whole, and the draft's own elements are also understood.

use mmbridge_core::{Charge, Charging, Extra, Field, Message};
use serde::{Deserialize, Serialize};

use super::{MMAP, NAME};
use crate::ledger::Ledger;
use crate::wire::unread::states_money;
use crate::wire::xml::{Element, Writer, is_name_token};

/// The `Billing` of a bind, which holds for each submit of its session that has none of its own (3.1.1.1).
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Billing {
    charging: Charging,
    extras: Vec<Extra>,
}

impl Billing {
    pub(super) fn read(element: &Element<'_>) -> Self {
        let mut message = Message::default();
        read(element, &mut message);
        Self { charging: message.charging, extras: message.extras }
    }

    /// A message that has nothing but this.
    pub(super) fn to_message(&self) -> Message {
        let mut message = Message::default();
        self.apply(&mut message);
        message
    }

    /// Whether it bills subscribers.
    pub fn bills(&self) -> bool {
        self.to_message().bills()
    }

    /// Gives it to a message that has no `Billing` of its own.
    pub fn apply(&self, message: &mut Message) {
        if Extra::find(&message.extras, NAME, Extra::BILLING).is_none() {
            message.charging = self.charging.clone();
            message.extras.extend(self.extras.iter().cloned());
        }
    }
}

pub fn read(billing: &Element<'_>, message: &mut Message) {
    for child in billing.children {
        child.take_whole();
    }
    let cost = billing.descendant("Cost");
    // All of it goes on to a SMAP carrier, so an amount counts wherever it stands.
    let mut amounts = Vec::new();
    find_amounts(billing, &mut amounts);
    let amount = amounts.first().copied();
    let is_free = |amount: &&Element<'_>| amount.attribute("amount").and_then(|text| text.parse().ok()) == Some(0.0);
    let is_custom = billing.descendant("CustomCost").is_some() || (amounts.is_empty() && states_money(billing));
    if is_custom || !amounts.iter().all(is_free) {
        let mut charge = Charge::default();
        if let Some(amount) = amount {
            charge.amount = amount.attribute("amount").map(str::to_owned);
            charge.currency = amount.attribute("units").map(str::to_owned);
        }
        charge.credit =
            cost.and_then(|cost| cost.attribute("type")).is_some_and(|kind| kind.eq_ignore_ascii_case("credit"));
        // Another protocol can only say one amount, and only for the subscriber.
        if is_custom || amounts.len() > 1 || billing.descendant("ApplyTo").is_some() {
            charge.amount = None;
        }
        message.charging.charge = Some(charge);
    }
    let class = billing.descendant("CostClass").and_then(|class| class.attribute("type"));
    if let Some(class) =
        class.filter(|class| !["Free", "Standard"].iter().any(|unbilled| unbilled.eq_ignore_ascii_case(class)))
    {
        message.extras.push(Extra::spelling(NAME, Extra::TARIFF, class));
    }
    message.charging.description = billing.value_of("Description").map(str::to_owned);

    let is_plain = |element: &Element<'_>, attributes: &[&str], children: usize| {
        element.children.len() == children
            && element.attributes.iter().all(|attribute| attributes.contains(&attribute.name))
    };
    let is_plain_cost = |cost: &Element<'_>| {
        let is_plain_amount =
            |amount: &Element<'_>| is_plain(amount, &["amount", "units"], 0) && amount.peek().is_empty();
        is_plain(cost, &["type"], 1) && cost.peek().is_empty() && amount.is_some_and(is_plain_amount)
    };
    let is_modelled = billing.children_named("Description").count() <= 1
        && billing.children.iter().all(|child| {
            (child.is("Description") && is_plain(child, &[], 0)) || (child.is("Cost") && is_plain_cost(child))
        });
    // The space keeps an empty `Billing` from counting as absent.
    let mut extra = Extra::new(NAME, Extra::BILLING, Writer::copy_of(billing.children) + " ");
    extra.spelling = is_modelled;
    message.extras.push(extra);
    let reference = |name| billing.parsed_attribute(name, |text| is_name_token(text).then_some(text));
    let reference = reference("sourceReference").or_else(|| reference("identity"));
    message.extras.extend(reference.map(|reference| Extra::spelling(NAME, "sourceReference", reference)));
}

fn find_amounts<'e, 'a>(parent: &'e Element<'a>, found: &mut Vec<&'e Element<'a>>) {
    found.extend(parent.children_named("CostAmount"));
    for child in parent.children {
        find_amounts(child, found);
    }
}

/// The `Billing` that counts: the operation's own, unless only the header's states a cost. Neither
/// counts as read by being looked at here.
pub fn choose<'e>(
    in_operation: Option<&'e Element<'e>>,
    in_header: Option<&'e Element<'e>>,
) -> Option<&'e Element<'e>> {
    let has_cost = |billing: &&Element<'_>| {
        ["Cost", "CostAmount", "CustomCost"].iter().any(|name| billing.holds(name)) || states_money(billing)
    };
    in_operation.filter(has_cost).or(in_header.filter(has_cost)).or(in_operation).or(in_header)
}

pub fn is_needed(message: &Message) -> bool {
    let charging = &message.charging;
    charging.charge.is_some()
        || charging.description.is_some()
        || Extra::find(&message.extras, NAME, Extra::BILLING).is_some()
}

/// Writes `Billing` in the writer's current namespace: MMAP's in a header, SMAP's in an operation.
pub fn write(xml: &mut Writer<'_>, message: &Message, fallback_reference: &str, ledger: &mut Ledger) {
    ledger.carry(&[Field::Charge, Field::ChargeDescription]);
    let reference = Extra::find(&message.extras, NAME, "sourceReference").unwrap_or(fallback_reference);
    xml.open("Billing").attribute("sourceReference", reference);
    if let Some(markup) = ledger.extra(&message.extras, Extra::BILLING) {
        xml.markup(markup.trim_end());
    } else {
        if let Some(charge) = &message.charging.charge {
            xml.open("mmap:Cost")
                .declare("mmap", MMAP)
                .attribute("type", if charge.credit { "credit" } else { "debit" });
            xml.open("mmap:CostAmount").optional_attribute("units", charge.currency.as_ref());
            xml.optional_attribute("amount", charge.amount.as_ref()).close().close();
        }
        if let Some(description) = &message.charging.description {
            xml.open("mmap:Description").declare("mmap", MMAP).text(description).close();
        }
    }
    xml.close();
}
