//! The adapters through their public interface.
//!
//! With `MMBRIDGE_CAPTURE` set to a folder, what the round trips write is saved there for a schema checker. With
//! `MMBRIDGE_CAPTURE_SMPP` set to another, the PDUs of the SMPP tests are saved there for the fuzzer.

mod accept_mm7;
mod accept_parlayx;
mod accept_smap;
mod encodings;
mod generate;
mod headers;
mod limits;
mod mapping;
mod markers;
mod round_trip;
mod smpp;
mod soap12;
mod support;
mod write_strictly;
