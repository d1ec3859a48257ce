use schemars::JsonSchema;
use serde::Deserialize;

/// One peer's dialect of SMAP.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[schemars(rename = "SmapSettings")]
pub struct Settings {
    /// How requests travel.
    pub mode: Mode,
    /// The `serviceName` of our requests.
    pub service_name: String,
    /// The most operations in one of our batches.
    pub batch_size: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { mode: Mode::Immediate, service_name: "sms".into(), batch_size: 100 }
    }
}

impl Settings {
    /// The keys whose values cannot be used, each with the remedy.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        (self.batch_size == 0).then(|| ("batch_size", "it must be at least 1".into())).into_iter().collect()
    }
}

/// The operational modes of 2.4.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mode {
    /// Each request has credentials, and its HTTP response holds the result.
    #[default]
    Immediate,
    /// Requests are in a session, and each HTTP response holds the result.
    Client,
    /// Requests are in a session, and results come in requests of their own.
    Peer,
    /// Many operations go in one request.
    Batch,
}
