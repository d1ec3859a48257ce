//! The OpenAPI document, from the table of operations and the types of the bodies.

use mmbridge_adapters::json::{Accepted, Event, MessageChange, MessagePage, MessageView, NewMessage, Problem};
use mmbridge_core::DeliveryState;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::listing::{LARGEST_PAGE, USUAL_PAGE};
use super::messages::KEY_LENGTH;
use super::operations::{Action, OPERATIONS, Operation};

const PROBLEMS: [(u16, &str); 9] = [
    (400, "The body cannot be read."),
    (401, "The credentials are missing or wrong."),
    (403, "The account may not do this, or is over its quota."),
    (404, "The account has no such message."),
    (409, "It is too late."),
    (413, "The request or its content is too large."),
    (422, "A field is wrong, or the message is refused."),
    (429, "The account is over its rate or its backlog."),
    (503, "It cannot be done just now, and nothing was done."),
];

/// A field that may be left out is described differently in what is read and in what is written.
struct Schemas {
    read: SchemaGenerator,
    written: SchemaGenerator,
}

fn content<T: JsonSchema>(generator: &mut SchemaGenerator, media_type: &str) -> Value {
    json!({ media_type: { "schema": generator.subschema_for::<T>() } })
}

fn parameter(place: &str, name: &str, description: &str, schema: Value) -> Value {
    json!({ "in": place, "name": name, "description": description, "required": place == "path", "schema": schema })
}

fn parameters(operation: &Operation, schemas: &mut Schemas) -> Vec<Value> {
    let action = operation.action;
    let id = json!({ "type": "string", "pattern": "^[0-9a-fA-F]{16}$" });
    let mut all = Vec::new();
    if operation.path.contains("{id}") {
        all.push(parameter("path", "id", "The message's id.", json!({ "type": "string" })));
    }
    if action == Action::Media {
        all.push(parameter(
            "path",
            "number",
            "As in the attachment's `url`.",
            json!({ "type": "integer", "minimum": 0 }),
        ));
    }
    if action == Action::Send {
        let text = "A request that repeats this key gets the first answer again, and is not sent twice.";
        all.push(parameter(
            "header",
            "Idempotency-Key",
            text,
            json!({ "type": "string", "minLength": 1, "maxLength": KEY_LENGTH }),
        ));
    }
    if action == Action::List {
        all.extend([
            parameter(
                "query",
                "limit",
                "The most messages.",
                json!({ "type": "integer", "minimum": 1, "maximum": LARGEST_PAGE, "default": USUAL_PAGE }),
            ),
            parameter("query", "cursor", "The id of the last message that you have.", id),
            parameter(
                "query",
                "order",
                "Which come first.",
                json!({ "type": "string", "enum": ["newest", "oldest"], "default": "newest" }),
            ),
            parameter(
                "query",
                "number",
                "Only those to or from this handset.",
                json!({ "type": "string", "minLength": 1 }),
            ),
        ]);
        let state = || {
            parameter(
                "query",
                "state",
                "Only those with a recipient in it.",
                schemas.read.subschema_for::<DeliveryState>().into(),
            )
        };
        all.extend((!operation.is_inbound()).then(state));
        let time = || json!({ "type": "string", "format": "date-time" });
        all.push(parameter("query", "since", "Only those accepted or received from then on.", time()));
        all.push(parameter("query", "until", "Only those accepted or received before then.", time()));
        if !operation.is_inbound() {
            let text = "Only those that were sent with this reference.";
            all.push(parameter("query", "client_reference", text, json!({ "type": "string" })));
        }
    }
    all
}

/// The fields of a new message as a form: the same, with `media_url`, and in a multipart form files for `media`.
fn form(generator: &mut SchemaGenerator, media_type: &str) -> Value {
    let mut schema = NewMessage::json_schema(generator).to_value();
    let fields = &mut schema["properties"];
    fields["media_url"] = json!({ "type": "array", "items": { "type": "string", "format": "uri" } });
    if media_type == "multipart/form-data" {
        fields["media"] = json!({ "type": "array", "items": { "type": "string", "format": "binary" } });
    } else if let Some(fields) = fields.as_object_mut() {
        fields.remove("media");
    }
    // A field that is left empty counts as absent.
    for (name, field) in fields.as_object_mut().into_iter().flatten() {
        if field["type"] == "array" && name != "media" {
            field["items"] = json!({ "anyOf": [field["items"].take(), { "const": "" }] });
        } else if name != "to" && name != "media" {
            *field = json!({ "anyOf": [field.take(), { "const": "" }] });
        }
    }
    if let Some(schema) = schema.as_object_mut() {
        schema.remove("additionalProperties");
    }
    json!({ "schema": schema })
}

fn describe(operation: &Operation, schemas: &mut Schemas) -> Value {
    const JSON: &str = "application/json";
    let mut described = json!({ "operationId": operation.name, "summary": operation.summary, "parameters": parameters(operation, schemas) });
    let Schemas { read, written } = schemas;
    let (status, success, problems): (_, _, &[u16]) = match operation.action {
        Action::Send => {
            described["requestBody"] = json!({ "required": true, "content": content::<NewMessage>(read, JSON) });
            for media_type in ["multipart/form-data", "application/x-www-form-urlencoded"] {
                described["requestBody"]["content"][media_type] = form(read, media_type);
            }
            ("202", content::<Accepted>(written, JSON), &[403, 422, 429])
        }
        Action::Change => {
            described["requestBody"] = json!({ "required": true, "content": content::<MessageChange>(read, JSON) });
            ("200", content::<MessageView>(written, JSON), &[403, 404, 409, 422, 429])
        }
        Action::Cancel => ("200", content::<MessageView>(written, JSON), &[403, 404, 409, 422, 429]),
        Action::Show => ("200", content::<MessageView>(written, JSON), &[404]),
        Action::List => ("200", content::<MessagePage>(written, JSON), &[422]),
        Action::Media => ("200", json!({ "*/*": {} }), &[404]),
    };
    let responses = &mut described["responses"];
    responses[status] =
        json!({ "description": if status == "202" { "The message is on disk." } else { "Done." }, "content": success });
    for (status, description) in
        PROBLEMS.iter().filter(|(status, _)| problems.contains(status) || [400, 401, 413, 503].contains(status))
    {
        let response = &mut responses[status.to_string()];
        *response =
            json!({ "description": description, "content": content::<Problem>(written, "application/problem+json") });
        if [429, 503].contains(status) {
            response["headers"]["Retry-After"] =
                json!({ "required": true, "schema": { "type": "integer" }, "description": "Seconds." });
        } else if *status == 403 {
            response["headers"]["Retry-After"] =
                json!({ "schema": { "type": "integer" }, "description": "Seconds until a quota starts afresh." });
        }
    }
    if operation.action == Action::Send {
        for other in OPERATIONS.iter().filter(|other| other.path == "/v1/messages/{id}") {
            responses["202"]["links"][other.name] =
                json!({ "operationId": other.name, "parameters": { "id": "$response.body#/id" } });
        }
    }
    described
}

pub fn openapi_document(public_url: &str) -> Value {
    let settings =
        SchemaSettings::draft2020_12().with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut schemas = Schemas {
        read: settings.clone().for_deserialize().into_generator(),
        written: settings.for_serialize().into_generator(),
    };
    let mut paths = json!({});
    for operation in &OPERATIONS {
        paths[operation.path][operation.method.as_str().to_lowercase()] = describe(operation, &mut schemas);
    }
    let signed = ["webhook-id", "webhook-timestamp", "webhook-signature"]
        .map(|name| json!({ "in": "header", "name": name, "required": true, "schema": { "type": "string" } }));
    let webhook = json!({ "post": {
        "summary": "A report or an inbound message, signed as Standard Webhooks specifies",
        "parameters": signed,
        "requestBody": { "required": true, "content": content::<Event>(&mut schemas.written, "application/json") },
        "responses": {
            "2XX": { "description": "It is taken." },
            "410": { "description": "It is not wanted, and is not sent again." },
            "default": { "description": "It is sent again." },
        },
    } });
    let components: Map<_, _> =
        schemas.read.take_definitions(true).into_iter().chain(schemas.written.take_definitions(true)).collect();
    json!({
        "openapi": "3.1.0",
        "info": { "title": "mmbridge", "version": env!("CARGO_PKG_VERSION"), "description": "Messages over any carrier." },
        "servers": [{ "url": public_url }],
        "security": [{ "basic": [] }, { "bearer": [] }],
        "paths": paths,
        "webhooks": { "event": webhook },
        "components": {
            "schemas": components,
            "securitySchemes": { "basic": { "type": "http", "scheme": "basic" }, "bearer": { "type": "http", "scheme": "bearer" } },
        },
    })
}
