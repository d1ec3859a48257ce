//! `Billing` (4.1.3), which may hold anything. It is kept whole, and the draft's own elements are also understood.

use mmbridge_core::{Charge, Extra, Field, Message};

use super::{MMAP, NAME};
use crate::ledger::Ledger;
use crate::wire::xml::{Element, Writer, is_name_token};

pub fn read(billing: &Element<'_>, message: &mut Message) {
    let cost = billing.descendant("Cost");
    // All of it goes on to a SMAP carrier, so an amount counts wherever it stands.
    let mut amounts = Vec::new();
    find_amounts(billing, &mut amounts);
    let amount = amounts.first().copied();
    let is_free = |amount: &&Element<'_>| amount.attribute("amount").and_then(|text| text.parse().ok()) == Some(0.0);
    let is_custom = billing.descendant("CustomCost").is_some();
    if is_custom || !amounts.iter().all(is_free) {
        let mut charge = Charge::default();
        [charge.amount, charge.currency] = ["amount", "units"].map(|name| amount?.attribute(name).map(str::to_owned));
        charge.credit =
            cost.and_then(|cost| cost.attribute("type")).is_some_and(|kind| kind.eq_ignore_ascii_case("credit"));
        // Another protocol can only say one amount, and only for the subscriber.
        if is_custom || amounts.len() > 1 || billing.descendant("ApplyTo").is_some() {
            charge.amount = None;
        }
        message.charging.charge = Some(charge);
    }
    message.charging.description = billing.value_of("Description").map(str::to_owned);

    let is_modelled =
        billing.children.iter().all(|child| child.is("Description") || (child.is("Cost") && amount.is_some()));
    // The space keeps an empty `Billing` from counting as absent.
    let mut extra = Extra::new(NAME, Extra::BILLING, Writer::copy_of(billing.children) + " ");
    extra.spelling = is_modelled;
    message.extras.push(extra);
    let reference = billing.attribute("sourceReference").or_else(|| billing.attribute("identity"));
    message.extras.extend(
        reference
            .filter(|reference| is_name_token(reference))
            .map(|reference| Extra::spelling(NAME, "sourceReference", reference)),
    );
}

fn find_amounts<'e, 'a>(parent: &'e Element<'a>, found: &mut Vec<&'e Element<'a>>) {
    found.extend(parent.children_named("CostAmount"));
    parent.children.iter().for_each(|child| find_amounts(child, found));
}

/// The `Billing` that counts: the operation's own, unless only the header's states a cost.
pub fn choose<'e>(own: Option<&'e Element<'e>>, header: Option<&'e Element<'e>>) -> Option<&'e Element<'e>> {
    let has_cost = |billing: &&Element<'_>| {
        ["Cost", "CostAmount", "CustomCost"].iter().any(|name| billing.descendant(name).is_some())
    };
    own.filter(has_cost).or(header.filter(has_cost)).or(own).or(header)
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
