//! The same facts, read from a message of any protocol.

use crate::{Element, Protocol, Soap};

/// An address as the tests spell it: a number of over eight digits has `+` unless it is marked or looks national.
fn address(element: &Element) -> String {
    let element = element.children.first().unwrap_or(element);
    let text = element.text.trim().trim_start_matches("tel:").trim_start_matches("short:");
    let is_national = text.starts_with('0') || element.get("@TON") == Some("National");
    let is_long = text.len() > 8 && text.bytes().all(|byte| byte.is_ascii_digit());
    if is_long && !is_national { format!("+{text}") } else { text.into() }
}

impl Soap {
    /// The protocol that its namespaces belong to.
    pub fn protocol(&self) -> Option<Protocol> {
        let element = self.xml.find("detail").and_then(|detail| detail.children.first()).or(self.payload())?;
        let homes = [("3gpp.org", Protocol::Mm7), ("smsforum.net", Protocol::Smap), ("csapi.org", Protocol::ParlayX)];
        homes.into_iter().find(|(home, _)| element.namespace.contains(home)).map(|(_, protocol)| protocol)
    }

    /// An answer's error code: the protocol's own, else SOAP's, else the HTTP status. A success has none.
    pub fn error(&self) -> Option<String> {
        let own = self.get("StatusCode").filter(|code| !code.starts_with('1')).or(self.get("detail/messageId"));
        let of_smap = self.payload().filter(|payload| payload.name.ends_with("ErrorResponse"));
        let of_smap = of_smap.and_then(|error| error.get("ErrorCode/@value").or(error.get("ErrorCode")));
        let of_soap = self.get("faultcode").and_then(|code| code.rsplit(':').next());
        let of_http = (self.status != 200 || self.payload().is_none()).then(|| format!("HTTP {}", self.status));
        own.or(of_smap).or(of_soap).map(str::to_owned).or(of_http)
    }

    /// The answer, which must be a success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.error(), None, "{self:?}");
        self
    }

    /// The answer, which must be an error with one of the codes that `codes` lists between `|`.
    #[track_caller]
    pub fn refused(self, codes: &str) -> Self {
        let error = self.error();
        assert!(
            codes.split('|').any(|code| error.as_deref() == Some(code)),
            "expected {codes}, got {error:?}: {self:?}"
        );
        self
    }

    /// The message id in the answer to a submit, which must be a success.
    #[track_caller]
    pub fn id(&self) -> String {
        let id = self.get("MessageID").or(self.get("MessageRef")).or(self.get("result"));
        let Some(id) = id.filter(|id| !id.is_empty() && self.error().is_none()) else { panic!("no id in {self:?}") };
        id.into()
    }

    /// Whether it hands a message to a carrier.
    pub fn is_submit(&self) -> bool {
        matches!(self.operation(), "SubmitReq" | "SubmitRequest") || self.operation().starts_with("send")
    }

    /// Whether it is a delivery or read report.
    pub fn is_report(&self) -> bool {
        matches!(self.operation(), "DeliveryReportReq" | "ReadReplyReq")
            || self.operation().ends_with("DeliveryReceipt")
            || self.xml.find("DeliveryInformation").is_some()
    }

    /// Whether it brings a message from a handset.
    pub fn is_inbound(&self) -> bool {
        (self.operation().starts_with("Deliver") || self.operation().starts_with("notify")) && !self.is_report()
    }

    /// Those whom a message is delivered to.
    pub fn recipients(&self) -> Vec<String> {
        let of_mm7 =
            self.xml.find("Recipients").into_iter().flat_map(|all| &all.children).flat_map(|role| &role.children);
        let others = ["Destination", "addresses", "messageServiceActivationNumber", "smsServiceActivationNumber"];
        let others = others.into_iter().flat_map(|name| self.xml.all(name));
        of_mm7.filter(|one| !matches!(one.get("@displayOnly"), Some("true" | "1"))).chain(others).map(address).collect()
    }

    /// Whether it is a submit for this recipient.
    pub fn is_for(&self, recipient: &str) -> bool {
        self.is_submit() && self.recipients().iter().any(|own| own == recipient)
    }

    /// A message's sender.
    pub fn sender(&self) -> Option<String> {
        let names = ["SenderAddress", "Sender", "Source", "senderAddress", "senderName"];
        names.into_iter().find_map(|name| self.xml.find(name)).map(address)
    }

    /// A message's text, from the envelope or else from its first plain part.
    pub fn text(&self) -> Option<String> {
        let inline = self.get("ShortMessage/Text").or(self.get("message/message")).or(self.get("sendSms/message"));
        let attached = self.parts.iter().find(|part| part.header("Content-Type").starts_with("text/plain"));
        inline.map(str::to_owned).or(attached.map(|part| String::from_utf8_lossy(&part.data).into()))
    }

    /// The bytes of each attachment of type `image/png`.
    pub fn images(&self) -> Vec<Vec<u8>> {
        let images = self.parts.iter().filter(|part| part.header("Content-Type").starts_with("image/png"));
        images.map(|part| part.data.clone()).collect()
    }

    /// The message id or correlator that a request names.
    pub fn reference(&self) -> Option<&str> {
        ["MessageID", "MessageRef", "correlator", "requestIdentifier"].into_iter().find_map(|name| self.get(name))
    }

    /// The transaction id, operation reference or correlator that a repeat must share with the first attempt.
    pub fn transaction(&self) -> Option<&str> {
        let paths = ["TransactionID", "ApplicationContext/@sourceOperationReference", "correlator"];
        paths.into_iter().find_map(|path| self.get(path))
    }

    /// The state in a report or in the answer to a query, in its protocol's word.
    pub fn state(&self) -> Option<&str> {
        let paths = ["MMStatus", "MessageState/@value", "deliveryStatus/deliveryStatus", "result/deliveryStatus"];
        paths.into_iter().find_map(|path| self.get(path))
    }

    /// The recipient that a report is about.
    pub fn handset(&self) -> Option<String> {
        ["Recipient", "Source", "address"].into_iter().find_map(|name| self.xml.find(name)).map(address)
    }
}
