//! Reading the deliveries that a condition selects.

use rusqlite::{Connection, Row, ToSql};

use super::{rows, text};
use crate::store::rows::decode_delivery;
use crate::store::{Delivery, Result};

/// The delivery in a row's first two columns.
pub fn delivery(row: &Row<'_>) -> rusqlite::Result<Result<Delivery>> {
    Ok(decode_delivery(row.get(0)?, &text(row, 1)?))
}

pub fn select(connection: &Connection, condition: &str, parameters: &[&dyn ToSql]) -> Result<Vec<Result<Delivery>>> {
    rows(connection, &["SELECT version, record FROM deliveries ", condition].concat(), parameters, delivery)
}
