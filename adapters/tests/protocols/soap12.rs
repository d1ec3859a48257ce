//! A request in SOAP 1.2 is answered in SOAP 1.2.

use mmbridge_adapters::Entity;
use mmbridge_core::{Acceptance, Answer, Refusal, Status};

use crate::support::{self, SOAP_11, adapters, plain, submit, text_of, write};

const SOAP_12: &str = "http://www.w3.org/2003/05/soap-envelope";

#[test]
fn answers_and_faults_are_in_kind() {
    for adapter in adapters() {
        let old = write(&*adapter, &submit(plain())).payload;
        let content_type = old.content_type.replace("text/xml", "application/soap+xml");
        let body = text_of(&old).replace(SOAP_11, SOAP_12).replace("text/xml", "application/soap+xml");
        let incoming = adapter.read_trusted(&Entity::new(content_type, body));
        assert_eq!(incoming.request, support::read(&*adapter, &old.to_entity()));

        let accepted = Ok(Answer::Accepted(Acceptance::new("id-1")));
        let answer = incoming.reply.write(&accepted);
        assert_eq!((answer.status, &*answer.payload.content_type), (200, "application/soap+xml; charset=utf-8"));
        assert_eq!(support::verdict(&*adapter, &answer.payload.to_entity()), accepted);

        let fault = incoming.reply.write(&Err(Refusal::new(Status::Malformed, "unreadable")));
        let text = text_of(&fault.payload);
        let document = roxmltree::Document::parse(&text).unwrap();
        let find = |name| document.descendants().find(|node| node.has_tag_name((SOAP_12, name)))?.text();
        assert_eq!((fault.status, find("Value"), find("Text")), (400, Some("soap:Sender"), Some("unreadable")));
        assert!(!text.contains(SOAP_11) && !text.contains("faultcode"), "{text}");
        assert!(support::verdict(&*adapter, &fault.payload.to_entity()).unwrap_err().reason.contains("unreadable"));
    }
}

#[test]
fn the_media_type_decides_when_there_is_no_xml() {
    for adapter in adapters() {
        let incoming = adapter.read_trusted(&Entity::new("application/soap+xml", "rubbish"));
        assert!(text_of(&incoming.reply.write(&Err(incoming.request.unwrap_err())).payload).contains(SOAP_12));
    }
}
