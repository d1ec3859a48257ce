//! Journeys through the real binary, as applications, carriers and operators see them.

mod acknowledgement;
mod allowed_urls;
mod authentication;
mod bad_input;
mod callbacks;
mod cancel;
mod commands;
mod configuration;
mod content;
mod durability;
mod inbound;
mod isolation;
mod matching;
mod observability;
mod polling;
mod query;
mod recipients;
mod refusals;
mod replace;
mod reports;
mod schedule;
mod sms;
mod submit;
mod subscriptions;
