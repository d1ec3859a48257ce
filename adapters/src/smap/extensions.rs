//! SMAP's extensions (7.5, 7.6.6). Each is checked against its shape and kept in the schema's own
//! spelling and order, so that it is valid when it is written back.

use std::borrow::Cow;

use mmbridge_core::{Extra, Refusal};

use super::NAME;
use super::meaning::{
    self, BEARERS, DISPLAY_TIMES, ERROR_NETWORKS, NETWORK_TYPES, NPIS, PRESENTATIONS, PRIVACY_LEVELS, SCREENINGS,
    SUB_UNITS, TONS, VALIDITIES, WAITING_KINDS,
};
use super::names::spelled;
use crate::wire::values::{invalid, missing};
use crate::wire::xml::{Element, Writer};

#[derive(Clone, Copy)]
pub enum Kind {
    Text,
    OneOf(&'static [&'static str]),
    Integer(i64, i64),
    /// Hexadecimal, of a length in bytes within these bounds.
    Hex(usize, usize),
}

use Kind::{Hex, Integer, OneOf, Text};

const ANY_INTEGER: Kind = Integer(i64::MIN, i64::MAX);
pub const NETWORK_TYPE: Kind = OneOf(NETWORK_TYPES);
pub const SUB_UNIT: Kind = OneOf(SUB_UNITS);

impl Kind {
    pub fn check<'v>(self, field: &str, value: &'v str) -> Result<Cow<'v, str>, Refusal> {
        let trimmed = value.trim();
        match self {
            Text => Ok(value.into()),
            OneOf(names) => spelled(names, trimmed)
                .map(Cow::from)
                .ok_or_else(|| invalid(field, value, &format!("one of {}", names.join(", ")))),
            Integer(min, max) => match trimmed.parse::<i64>() {
                Ok(number) if (min..=max).contains(&number) => Ok(number.to_string().into()),
                _ => Err(invalid(field, value, &format!("a whole number from {min} to {max}"))),
            },
            Hex(min, max) => match hex::decode(trimmed) {
                Ok(bytes) if (min..=max).contains(&bytes.len()) => Ok(trimmed.into()),
                _ => Err(invalid(field, value, &format!("{min} to {max} bytes in hexadecimal"))),
            },
        }
    }
}

/// What an attribute is when it is left out.
#[derive(Clone, Copy)]
enum Absent {
    Allowed,
    Refused,
    Means(&'static str),
}

use Absent::{Allowed, Means, Refused};

pub struct Shape {
    name: &'static str,
    attributes: &'static [(&'static str, Kind, Absent)],
    text: Option<Kind>,
    children: &'static [Shape],
    rule: Rule,
}

#[derive(PartialEq, Eq)]
enum Rule {
    /// At most once in its parent.
    Optional,
    Required,
    Repeated,
    /// Optional, and it holds exactly one of its children; this markup stands in if it has none.
    Choice(&'static str),
}

const fn empty(name: &'static str, attributes: &'static [(&'static str, Kind, Absent)]) -> Shape {
    Shape { name, attributes, text: None, children: &[], rule: Rule::Optional }
}

pub const SECURITY_OPTIONS: Shape = empty("SecurityOptions", &[("privacyLevel", OneOf(PRIVACY_LEVELS), Allowed)]);

pub const BEARER: Shape = empty("Bearer", &[("type", OneOf(BEARERS), Allowed), ("telematicsId", ANY_INTEGER, Allowed)]);

pub const SUB_ADDRESS: Shape = Shape {
    text: Some(Hex(0, 22)),
    ..empty("SubAddress", &[("addressType", OneOf(&["NSAP", "UserSpecified"]), Allowed)])
};

pub const NETWORK_ERROR: Shape = empty(
    "NetworkErrorCode",
    &[("networkType", OneOf(ERROR_NETWORKS), Means("reserved")), ("value", ANY_INTEGER, Refused)],
);

const CALLBACK: Shape = Shape {
    name: "Callback",
    attributes: &[
        ("presentation", OneOf(PRESENTATIONS), Allowed),
        ("screening", OneOf(SCREENINGS), Allowed),
        ("numberEncoding", OneOf(&["DTMF", "ASCII"]), Refused),
    ],
    text: None,
    children: &[
        Shape {
            text: Some(Text),
            rule: Rule::Required,
            ..empty("Number", &[("TON", OneOf(TONS), Allowed), ("NPI", OneOf(NPIS), Allowed)])
        },
        Shape {
            children: &[
                Shape { text: Some(Text), ..empty("Text", &[]) },
                Shape { text: Some(Hex(0, 255)), ..empty("BinaryData", &[]) },
            ],
            rule: Rule::Choice("<smap:Text/>"),
            ..empty("Display", &[])
        },
    ],
    rule: Rule::Repeated,
};

pub const APPLICATION_OPTIONS: Shape = Shape {
    children: &[
        empty("NumberOfVoiceMails", &[("value", Integer(0, 99), Refused)]),
        CALLBACK,
        empty(
            "ITSSession",
            &[
                ("sessionNumber", Integer(0, 255), Refused),
                ("sequenceNumber", Integer(0, 127), Refused),
                ("finalMessage", OneOf(&["TRUE", "FALSE"]), Allowed),
            ],
        ),
        empty("ITSReplyType", &[("value", Integer(0, 8), Refused)]),
    ],
    ..empty("ApplicationOptions", &[])
};

/// The children of `DeviceControl`. Its attributes are read apart, since one of them asks for read reports.
pub const DEVICE_CONTROLS: [Shape; 5] = [
    Shape {
        children: &[
            empty("ProtocolId", &[("value", Hex(1, 1), Means("00"))]),
            empty("MessageType", &[("value", Integer(0, 7), Means("0"))]),
        ],
        rule: Rule::Choice(r#"<smap:ProtocolId value="00"/>"#),
        ..empty("GSMOptions", &[("replyPath", OneOf(&["Set", "NotSet"]), Allowed)])
    },
    empty("DisplayTime", &[("value", OneOf(DISPLAY_TIMES), Means("1"))]),
    empty("MSValidity", &[("value", OneOf(VALIDITIES), Means("Indefinite"))]),
    empty(
        "MessageWaitInd",
        &[("setting", OneOf(&["Active", "Inactive"]), Allowed), ("messageType", OneOf(WAITING_KINDS), Refused)],
    ),
    empty("ReceiveAlert", &[("tone", ANY_INTEGER, Allowed)]),
];

impl Shape {
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The child of `parent` that has this shape, as an extra that holds its markup under the prefix `smap`.
    pub fn keep(&self, parent: &Element<'_>) -> Result<Option<Extra>, Refusal> {
        let Some(element) = self.among(parent).next() else { return Ok(None) };
        let mut xml = Writer::fragment();
        xml.use_prefix("smap");
        self.write(element, &mut xml)?;
        let meaning = meaning::of_element(self.name, element).unwrap_or_default();
        Ok(Some(Extra::new(NAME, self.name, xml.finish()).with_meaning(meaning)))
    }

    fn among<'e, 'a>(&self, parent: &'e Element<'a>) -> impl Iterator<Item = &'e Element<'a>> {
        let prose = if self.name == "ITSReplyType" { "ITSReply" } else { self.name };
        parent.children.iter().filter(move |child| child.is(self.name) || child.is(prose))
    }

    fn write(&self, element: &Element<'_>, xml: &mut Writer<'_>) -> Result<(), Refusal> {
        xml.open(self.name);
        element.take();
        for (name, kind, absent) in self.attributes {
            let field = || format!("{}/@{name}", self.name);
            match (element.attribute(name), absent) {
                (Some(value), _) => xml.attribute(name, &kind.check(&field(), value)?),
                (None, Means(value)) => xml.attribute(name, value),
                (None, Allowed) => xml,
                (None, Refused) => return Err(missing(&field())),
            };
        }
        if let Some(kind) = self.text {
            xml.text(&kind.check(self.name, element.text())?);
        }
        let mut written = 0;
        for shape in self.children {
            let is_chosen = matches!(self.rule, Rule::Choice(_)) && written > 0;
            let max_count = if shape.rule == Rule::Repeated { usize::MAX } else { usize::from(!is_chosen) };
            for child in shape.among(element).take(max_count) {
                shape.write(child, xml)?;
                written += 1;
            }
            if shape.rule == Rule::Required && element.child(shape.name).is_none() {
                return Err(missing(&format!("{}/{}", self.name, shape.name)));
            }
        }
        if let (Rule::Choice(filler), 0) = (&self.rule, written) {
            xml.markup(filler);
        }
        xml.close();
        Ok(())
    }
}
