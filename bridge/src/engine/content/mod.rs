//! A message as one carrier can take it: its media, its size, and its length in SMS.
//!
//! All of this depends only on a message and a carrier's settings. The [`fitter`] holds one carrier's rules: whether a
//! message can be made to fit, and what becomes of its media. [`fitting`] takes one message through those rules.

mod capabilities;
mod fitter;
mod fitting;
mod rights;
mod scale;
#[cfg(test)]
mod tests;

pub use self::capabilities::Capabilities;
pub use self::fitter::{FETCHED_FROM, Fitter, SAMPLE_TOKEN, matters_in_change, matters_to_sender};
pub use self::fitting::{Fitted, Fitting};
pub use self::scale::{Scaler, scale_to_fit};
