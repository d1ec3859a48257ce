use schemars::JsonSchema;
use serde::Deserialize;

use super::release::{Dialect, Release};
use crate::Secret;

/// One peer's dialect of MM7.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[schemars(rename = "Mm7Settings")]
pub struct Settings {
    /// The schema to write by.
    pub schema: Option<Release>,
    /// The `MM7Version`, if not the schema's own.
    pub version: Option<String>,
    /// The namespace, if not the schema's own.
    pub namespace: Option<String>,
    /// A prefix for MM7's elements, in place of a default namespace.
    pub prefix: Option<String>,
    /// The prefix for SOAP's elements, if not `soap`.
    pub envelope_prefix: Option<String>,
    /// The `VASPID`. Some carriers use it as an API key.
    pub vasp_id: Option<Secret>,
    /// The `VASID`.
    pub vas_id: Option<String>,
    /// The `ServiceCode` of messages that have none.
    pub service_code: Option<String>,
    /// How `SenderAddress` is written.
    pub sender_form: SenderForm,
    /// Write short codes and names in `Number`, not `ShortCode`.
    pub short_codes_as_numbers: bool,
    /// Goes before each recipient's number.
    pub number_prefix: String,
    /// Goes after each number, such as `/TYPE=PLMN`.
    pub number_suffix: String,
    /// Optional elements to leave out.
    pub omit: Vec<String>,
    /// Put even a single part inside a multipart.
    pub wrap_single_part: bool,
    /// Add a SMIL to content that has none.
    pub require_smil: bool,
    /// The peer takes `Recipients` in `CancelReq`, which no published schema has.
    pub cancel_recipients: bool,
}

/// How `SenderAddress` is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SenderForm {
    /// As the schema has it.
    #[default]
    Typed,
    /// As bare text.
    Text,
    /// Not at all.
    Omit,
}

const OPTIONAL: &[&str] = &[
    "ServiceCode",
    "LinkedID",
    "MessageClass",
    "TimeStamp",
    "ReplyCharging",
    "EarliestDeliveryTime",
    "ExpiryDate",
    "DeliveryReport",
    "ReadReply",
    "Priority",
    "Subject",
    "ChargedParty",
    "ChargedPartyID",
    "DistributionIndicator",
    "DeliveryCondition",
    "ApplicID",
    "ReplyApplicID",
    "AuxApplicInfo",
    "ContentClass",
    "DRMContent",
    "allowAdaptations",
];

impl Settings {
    /// The keys whose values cannot be used, each with the remedy.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let mut problems = Vec::new();
        for (key, prefix) in [("prefix", &self.prefix), ("envelope_prefix", &self.envelope_prefix)] {
            let is_name = |name: &str| {
                name.starts_with(|c: char| c.is_ascii_alphabetic())
                    && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
                    && !["xml", "xmlns", "wsse", "wsu"].contains(&name)
            };
            if prefix.as_deref().is_some_and(|prefix| !is_name(prefix)) {
                problems.push((key, "use letters, digits and dashes, starting with a letter".into()));
            }
        }
        if self.prefix.as_deref() == Some(self.envelope_prefix.as_deref().unwrap_or("soap")) {
            problems.push(("prefix", "it must differ from the envelope's prefix".into()));
        }
        for name in self.omit.iter().filter(|name| !OPTIONAL.contains(&name.as_str())) {
            problems.push(("omit", format!("`{name}` cannot be left out; expected any of {}", OPTIONAL.join(", "))));
        }
        problems
    }

    pub(super) fn omits(&self, name: &str) -> bool {
        self.omit.iter().any(|omitted| omitted == name)
    }

    /// What the settings say, and where they name no schema, what the peer itself has used.
    pub(super) fn dialect(&self, hint: Option<&str>) -> Dialect<'_> {
        let used = hint.filter(|_| self.schema.is_none()).and_then(Dialect::from_hint);
        let mut dialect = used.unwrap_or_else(|| Dialect::of(self.schema.unwrap_or_default()));
        dialect.namespace = self.namespace.as_deref().map_or(dialect.namespace, Into::into);
        dialect.version = self.version.as_deref().map_or(dialect.version, Into::into);
        dialect
    }
}
