use serde::{Deserialize, Serialize};

use crate::is_default;

/// What matters only when a message travels as an SMS.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sms {
    /// What the content is, if not text and attachments.
    #[serde(skip_serializing_if = "is_default")]
    pub body: Option<SmsBody>,
    /// The elements of the user data header.
    #[serde(skip_serializing_if = "is_default")]
    pub header: Vec<HeaderElement>,
    /// The alphabet that the sender chose.
    #[serde(skip_serializing_if = "is_default")]
    pub alphabet: Option<Alphabet>,
    /// The language of the text, as a BCP 47 tag.
    #[serde(skip_serializing_if = "is_default")]
    pub language: Option<String>,
    /// The kind of service, such as `VoiceMailAlert`, by which waiting messages are cancelled or superseded.
    #[serde(skip_serializing_if = "is_default")]
    pub service_type: Option<String>,
    /// The message supersedes any that waits with the same sender, recipient and service type.
    #[serde(skip_serializing_if = "is_default")]
    pub latest_only: bool,
    /// Whether the message may wait on its way.
    #[serde(skip_serializing_if = "is_default")]
    pub transfer_mode: Option<TransferMode>,
    /// The seconds for which the message is kept if it cannot be delivered at once.
    #[serde(skip_serializing_if = "is_default")]
    pub time_to_live: Option<u64>,
    /// The sender's protocol says that, in an SMS, the subject takes the place of the sender.
    #[serde(skip_serializing_if = "is_default")]
    pub subject_is_sender: bool,
}

/// The meaning of an SMS's only part.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SmsBody {
    /// User data, to go as it is.
    Binary,
    /// A picture for the network to encode as EMS.
    EmsLogo,
    /// A picture for the network to encode as Smart Messaging.
    SmartLogo,
    /// A tune for the network to encode as EMS.
    EmsRingtone,
    /// A tune for the network to encode as Smart Messaging.
    SmartRingtone,
}

/// One information element of a user data header (3GPP TS 23.040, 9.2.3.24).
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HeaderElement {
    /// The information element identifier.
    pub id: u8,
    /// Its data.
    #[serde(serialize_with = "to_hex", deserialize_with = "from_hex")]
    pub data: Vec<u8>,
}

impl HeaderElement {
    /// The elements of a header without its length octet, unless the last of them is cut off.
    pub fn split(mut header: &[u8]) -> Option<Vec<Self>> {
        let mut elements = Vec::new();
        while let [id, length, rest @ ..] = header {
            let (data, after) = rest.split_at_checked(usize::from(*length))?;
            elements.push(Self { id: *id, data: data.to_vec() });
            header = after;
        }
        header.is_empty().then_some(elements)
    }
}

fn to_hex<S: serde::Serializer>(data: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode_upper(data))
}

fn from_hex<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    hex::decode(String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

/// The encodings of SMS user data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Alphabet {
    /// The network's own: GSM 03.38 on GSM.
    Default,
    /// ASCII.
    Ia5,
    /// Bytes that are no text.
    Octet,
    /// ISO 8859-1.
    Latin1,
    /// JIS X 0208.
    Jis,
    /// ISO 8859-5.
    Cyrillic,
    /// ISO 8859-8.
    Hebrew,
    /// UCS-2, big-endian.
    Ucs2,
    /// Pictograms.
    Pictogram,
    /// ISO-2022-JP.
    Iso2022Jp,
    /// JIS X 0212.
    ExtendedKanji,
    /// KS C 5601.
    Korean,
}

impl Alphabet {
    /// The MIME charset of user data in this alphabet, where there is one.
    pub fn charset(self) -> Option<&'static str> {
        match self {
            Self::Ia5 => Some("us-ascii"),
            Self::Latin1 => Some("iso-8859-1"),
            Self::Cyrillic => Some("iso-8859-5"),
            Self::Hebrew => Some("iso-8859-8"),
            Self::Ucs2 => Some("utf-16be"),
            Self::Iso2022Jp => Some("iso-2022-jp"),
            Self::Korean => Some("euc-kr"),
            Self::Default | Self::Octet | Self::Jis | Self::Pictogram | Self::ExtendedKanji => None,
        }
    }
}

/// Whether a message may wait on its way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TransferMode {
    /// One attempt, whose result is the answer.
    Transaction,
    /// The network need not store it.
    Datagram,
    /// It waits until it is delivered or expires.
    StoreAndForward,
}
