//! Reading the keys of a [`Connection`] from the tables of carriers and callbacks, which have other keys beside them.
//!
//! With serde's `flatten`, an unknown key could not be refused, nor a wrong one be placed in the file. So these keys
//! are moved into a table of their own before the file is deserialized, and that table is left out of every message.

use config::{Map, Value, ValueKind};

use super::connection::Connection;
use super::problem::{Key, Problems};

/// The name of that table, which `Carrier` and `Callback` give to serde.
pub const NESTED: &str = "(connection)";

pub fn connection_keys() -> Vec<String> {
    let schema = schemars::schema_for!(Connection).to_value();
    schema["properties"].as_object().expect("a struct has properties").keys().cloned().collect()
}

pub fn nest_connections(root: &mut Value, problems: &mut Problems) {
    let keys = connection_keys();
    for (name, carrier) in entries(root, "carriers") {
        nest(carrier, &Key::top("carriers").at(name), &keys, problems);
    }
    for (name, account) in entries(root, "accounts") {
        if let Some(callback) = as_table(account).and_then(|account| account.get_mut("callback")) {
            nest(callback, &Key::top("accounts").at(name).at("callback"), &keys, problems);
        }
    }
}

fn as_table(value: &mut Value) -> Option<&mut Map<String, Value>> {
    match &mut value.kind {
        ValueKind::Table(table) => Some(table),
        _ => None,
    }
}

/// The entries of a table at the top of the file. It has none if it is absent, or is not a table.
fn entries<'a>(root: &'a mut Value, name: &str) -> impl Iterator<Item = (&'a String, &'a mut Value)> {
    let table = as_table(root).and_then(|root| root.get_mut(name)).and_then(as_table);
    table.into_iter().flatten()
}

fn nest(value: &mut Value, place: &Key, keys: &[String], problems: &mut Problems) {
    // Serde would read a list, such as `[[carriers.NAME]]` makes, as the fields in their order.
    if matches!(value.kind, ValueKind::Array(_)) {
        problems.add(place.clone(), "the value is of the wrong kind: give a table");
        value.kind = ValueKind::Table(Map::new());
    }
    let Some(table) = as_table(value) else { return };
    let nested: Map<_, _> = keys.iter().filter_map(|key| table.shift_remove_entry(key)).collect();
    if table.insert(NESTED.into(), Value::new(None, nested)).is_some() {
        problems.add(place.at(NESTED), "unknown key; remove it");
    }
}
