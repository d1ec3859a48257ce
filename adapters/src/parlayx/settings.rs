use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::interface::{Interface, Namespace};

/// One peer's dialect of Parlay X.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
#[schemars(rename = "ParlayXSettings")]
pub struct Settings {
    /// The release; by default 3.0 for multimedia and 2.1 for SMS.
    pub version: Option<Version>,
    /// Which interfaces to use.
    pub service: Option<Service>,
    /// The peer's namespace for any one interface, from which those of the others follow.
    pub namespace: Option<String>,
    /// The namespace of each interface that does not follow, by the interface's name.
    pub namespaces: BTreeMap<String, String>,
    /// The URL of each interface that has its own, by the interface's name.
    pub urls: BTreeMap<String, String>,
    /// The `serviceId` of Huawei's header.
    pub service_id: Option<String>,
    /// The namespace of Huawei's header, if not Huawei's.
    pub header_namespace: Option<String>,
}

/// A release of Parlay X.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Version {
    /// 2.0, of which only the SMS interfaces are known.
    #[serde(rename = "2.0")]
    V2_0,
    /// 2.1.
    #[serde(rename = "2.1")]
    V2_1,
    /// 3.0.
    #[serde(rename = "3.0")]
    V3_0,
}

/// Which interfaces a peer offers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Service {
    /// The multimedia ones.
    #[default]
    Mms,
    /// The SMS ones.
    Sms,
    /// Both: SMS for whatever an SMS can carry whole.
    Auto,
}

impl Settings {
    /// The keys whose values cannot be used, each with the remedy.
    pub fn problems(&self) -> Vec<(&'static str, String)> {
        let mut problems = Vec::new();
        let names: Vec<_> = Interface::all().map(Interface::name).collect();
        for (key, table) in [("urls", &self.urls), ("namespaces", &self.namespaces)] {
            for name in table.keys().filter(|name| !names.contains(&name.as_str())) {
                problems.push((key, format!("`{name}` is no interface; expected any of {}", names.join(", "))));
            }
        }
        if self.namespace.as_deref().is_some_and(|namespace| Namespace::parse(namespace).is_none()) {
            problems.push((
                "namespace",
                "it must end like `/sms/send/v2_2/local`; set any other form in `namespaces`".into(),
            ));
        }
        problems
    }
}
