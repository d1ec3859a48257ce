//! The API's operations, each with its method and path.

use axum::http::Method;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Send,
    List,
    Show,
    Change,
    Cancel,
    Media,
}

/// Both the dispatch and the OpenAPI document are made from these.
pub struct Operation {
    pub method: Method,
    pub path: &'static str,
    pub action: Action,
    pub name: &'static str,
    pub summary: &'static str,
}

const fn operation(
    method: Method,
    path: &'static str,
    action: Action,
    name: &'static str,
    summary: &'static str,
) -> Operation {
    Operation { method, path, action, name, summary }
}

pub static OPERATIONS: [Operation; 9] = [
    operation(Method::POST, "/v1/messages", Action::Send, "sendMessage", "Send a message"),
    operation(Method::GET, "/v1/messages", Action::List, "listMessages", "List the messages that the account has sent"),
    operation(
        Method::GET,
        "/v1/messages/{id}",
        Action::Show,
        "getMessage",
        "Get a message, and the state of each recipient",
    ),
    operation(
        Method::PATCH,
        "/v1/messages/{id}",
        Action::Change,
        "changeMessage",
        "Change a message that has not arrived",
    ),
    operation(
        Method::DELETE,
        "/v1/messages/{id}",
        Action::Cancel,
        "cancelMessage",
        "Cancel a message wherever it is not too late",
    ),
    operation(Method::GET, "/v1/messages/{id}/media/{number}", Action::Media, "getMedia", "Get an attachment"),
    operation(Method::GET, "/v1/inbound", Action::List, "listInbound", "List the account's inbound messages"),
    operation(Method::GET, "/v1/inbound/{id}", Action::Show, "getInbound", "Get an inbound message"),
    operation(
        Method::GET,
        "/v1/inbound/{id}/media/{number}",
        Action::Media,
        "getInboundMedia",
        "Get an attachment of an inbound message",
    ),
];

impl Operation {
    /// The values of the path's parameters, if it is this operation's path.
    pub fn parameters(&self, path: &str) -> Option<Vec<String>> {
        let pattern: Vec<_> = self.path.split('/').collect();
        let given: Vec<_> = path.split('/').collect();
        if pattern.len() != given.len() {
            return None;
        }
        let mut parameters = Vec::new();
        for (expected, given) in pattern.into_iter().zip(given) {
            if expected.starts_with('{') {
                parameters.push(given.to_owned());
            } else if expected != given {
                return None;
            }
        }
        Some(parameters)
    }

    pub fn is_inbound(&self) -> bool {
        self.path.starts_with("/v1/inbound")
    }
}
