//! A protocol's name in the configuration.

use std::borrow::Cow;

use mmbridge_adapters::{json, mm7, parlayx, smap, smpp};
use schemars::JsonSchema;
use serde::Deserialize;

/// One of [`ProtocolName::ALL`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ProtocolName(&'static str);

impl ProtocolName {
    pub const ALL: &[&str] = &[mm7::NAME, smap::NAME, parlayx::NAME, smpp::NAME, json::NAME];

    pub fn parse(text: &str) -> Result<Self, String> {
        match Self::ALL.iter().find(|name| **name == text) {
            Some(name) => Ok(Self(name)),
            None => Err(format!("unknown protocol `{text}`, expected one of `{}`", Self::ALL.join("`, `"))),
        }
    }

    pub fn as_str(self) -> &'static str {
        self.0
    }
}

impl<'de> Deserialize<'de> for ProtocolName {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}

impl JsonSchema for ProtocolName {
    fn schema_name() -> Cow<'static, str> {
        "Protocol".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({ "type": "string", "enum": Self::ALL })
    }
}
