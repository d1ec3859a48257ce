//! The schema releases, and what differs between them.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::Deserialize;

macro_rules! namespace {
    ($name:literal) => {
        concat!("http://www.3gpp.org/ftp/Specs/archive/23_series/23.140/schema/", $name)
    };
}

const NAMESPACE: &str = namespace!("");

/// A release of the MM7 schema. The default is the last.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[non_exhaustive]
#[expect(missing_docs, reason = "`R5_0` is REL-5-MM7-1-0, and so on")]
#[schemars(with = "String")]
pub enum Release {
    R5_0,
    R5_1,
    R5_2,
    R5_3,
    R5_4,
    R6_0,
    R6_1,
    R6_2,
    R6_3,
    #[default]
    R6_4,
}

/// Each release's namespace, and the values of `MM7Version` that its schema allows, its own first.
const RELEASES: [(Release, &str, &[&str]); 10] = [
    (Release::R5_0, namespace!("REL-5-MM7-1-0"), &["5.3.0"]),
    (Release::R5_1, namespace!("REL-5-MM7-1-1"), &["5.3.0"]),
    (Release::R5_2, namespace!("REL-5-MM7-1-2"), &["5.3.0"]),
    (Release::R5_3, namespace!("REL-5-MM7-1-3"), &["5.6.0", "5.5.0", "5.3.0"]),
    (Release::R5_4, namespace!("REL-5-MM7-1-4"), &["5.8.0", "5.6.0", "5.5.0", "5.3.0"]),
    (Release::R6_0, namespace!("REL-6-MM7-1-0"), &["6.3.0", "5.6.0", "5.5.0", "5.3.0"]),
    (Release::R6_1, namespace!("REL-6-MM7-1-1"), &["6.4.0", "6.3.0", "5.8.0", "5.6.0", "5.5.0", "5.3.0"]),
    (
        Release::R6_2,
        namespace!("REL-6-MM7-1-2"),
        &["6.5.0", "6.4.0", "6.3.0", "5.10.0", "5.8.0", "5.6.0", "5.5.0", "5.3.0"],
    ),
    (
        Release::R6_3,
        namespace!("REL-6-MM7-1-3"),
        &["6.6.0", "6.5.0", "6.4.0", "6.3.0", "5.10.0", "5.8.0", "5.6.0", "5.5.0", "5.3.0"],
    ),
    (
        Release::R6_4,
        namespace!("REL-6-MM7-1-4"),
        &["6.8.0", "6.6.0", "6.5.0", "6.4.0", "6.3.0", "5.10.0", "5.8.0", "5.6.0", "5.5.0", "5.3.0"],
    ),
];

impl Release {
    /// Every release, oldest first.
    pub fn all() -> impl Iterator<Item = Self> {
        RELEASES.iter().map(|(release, ..)| *release)
    }

    /// Its name, such as `REL-6-MM7-1-4`.
    pub fn name(self) -> &'static str {
        &self.namespace()[NAMESPACE.len()..]
    }

    pub(super) fn namespace(self) -> &'static str {
        RELEASES[self as usize].1
    }

    pub(super) fn versions(self) -> &'static [&'static str] {
        RELEASES[self as usize].2
    }

    /// Whether ids and numbers must be name tokens (so no `+`), the sender is bare text, and the header has no
    /// attributes.
    pub(super) fn is_early(self) -> bool {
        self < Self::R5_2
    }

    /// The name of the time in a delivery report, which changed back and forth.
    pub(super) fn report_time(self) -> &'static str {
        if matches!(self, Self::R5_4 | Self::R6_1) { "TimeStamp" } else { "Date" }
    }
}

impl TryFrom<String> for Release {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        Self::all().find(|release| release.name().eq_ignore_ascii_case(name.trim_start_matches(NAMESPACE))).ok_or_else(
            || {
                let names: Vec<_> = Self::all().map(Self::name).collect();
                format!(
                    "unknown schema `{name}`, expected one of {}; for any other, also set `namespace`",
                    names.join(", ")
                )
            },
        )
    }
}

/// The namespace and version in which to write, and the release whose rules apply.
#[derive(Debug, Clone)]
pub(super) struct Dialect<'a> {
    pub release: Release,
    pub namespace: Cow<'a, str>,
    pub version: Cow<'a, str>,
}

impl Dialect<'_> {
    /// A release's own namespace and version.
    pub fn of(release: Release) -> Self {
        Self { release, namespace: release.namespace().into(), version: release.versions()[0].into() }
    }

    /// The dialect in which to answer a peer. A version that the peer's own schema does not allow gives way to one
    /// that it does; a namespace that nobody published is echoed.
    pub fn of_peer(namespace: Option<&str>, version: Option<&str>) -> Self {
        let version = version.filter(|version| version.len() <= 16);
        let by_version =
            || Release::all().find(|release| version == Some(release.versions()[0]) && *release >= Release::R5_2);
        let published = |release: Release| {
            let allowed = release.versions().iter().find(|known| version == Some(**known));
            Self { version: (*allowed.unwrap_or(&release.versions()[0])).into(), ..Self::of(release) }
        };
        let Some(namespace) = namespace else { return published(by_version().unwrap_or_default()) };
        if let Some(release) = Release::all().find(|release| release.namespace() == namespace) {
            return published(release);
        }
        let release = if namespace.contains("REL-5") { Release::R5_4 } else { Release::R6_4 };
        let version = version.unwrap_or(release.versions()[0]);
        Self { release, namespace: namespace.to_owned().into(), version: version.to_owned().into() }
    }

    pub fn to_hint(&self) -> String {
        [&self.namespace, " ", &self.version].concat()
    }

    pub fn from_hint(hint: &str) -> Option<Self> {
        hint.rsplit_once(' ').map(|(namespace, version)| Self::of_peer(Some(namespace), Some(version)))
    }
}
