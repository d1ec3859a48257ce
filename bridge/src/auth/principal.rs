//! A caller that has been authenticated.

use std::sync::Arc;

use mmbridge_adapters::NumberFormat;
use mmbridge_core::Numbering;

use crate::engine::{Account, Carrier};

#[derive(Clone)]
pub enum Principal {
    Account(Arc<Account>),
    Carrier(Arc<Carrier>),
}

impl Principal {
    pub fn name(&self) -> &str {
        match self {
            Self::Account(account) => &account.name,
            Self::Carrier(carrier) => &carrier.name,
        }
    }

    pub fn number_format(&self) -> NumberFormat {
        match self {
            Self::Account(account) => account.config.callback.connection.number_format,
            Self::Carrier(carrier) => carrier.config.connection.number_format,
        }
    }

    pub fn numbering(&self) -> Numbering {
        match self {
            Self::Account(account) => account.numbering,
            Self::Carrier(carrier) => carrier.numbering,
        }
    }
}
