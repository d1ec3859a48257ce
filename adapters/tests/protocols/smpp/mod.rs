//! SMPP, against octets that are laid out from the tables of its specification and of 3GPP TS 23.038 and 23.040.

mod addresses;
mod alphabets;
mod binds;
mod captures;
mod framing;
mod long_messages;
pub mod octets;
mod read_generously;
mod receipts;
mod relay;
mod requests;
mod responses;
mod slips;
mod times;
mod with_smap;
