//! What a job takes with it from memory when it starts at once.

use std::sync::Arc;

use mmbridge_core::{Message, Refusal};
use tokio::sync::oneshot;

use crate::engine::queue::JobInput;
use crate::engine::setup::Setup;
use crate::store::Delivery;

/// What a job that starts at once has no need to read back.
#[derive(Default)]
pub enum Preloaded {
    #[default]
    Nothing,
    Message(LoadedSend),
    /// The delivery that a report is about.
    Delivery(Box<Delivery>),
}

impl JobInput for Preloaded {}

/// What a sending job works on.
pub struct LoadedSend {
    /// The configuration under which it was made ready.
    pub setup: Arc<Setup>,
    pub message: Arc<Message>,
    pub deliveries: Vec<Delivery>,
    /// The request that waits to answer the application.
    pub listener: Option<oneshot::Sender<FirstResult>>,
    /// The engine's count of these before it was read.
    pub forced_cancels: u64,
}

/// What the first attempt came to.
pub struct FirstResult {
    /// The recipients that are refused for good.
    pub refused: Vec<(u32, Refusal)>,
    /// The carrier has taken the request only in part, and has not said which part.
    pub is_partial: bool,
    /// Told when the refusals are on disk.
    pub recorded: oneshot::Receiver<()>,
}
