//! The start of the way out: from an application's submit to its answer.
//!
//! [`accept`] leads. It has [`prepare`] authorise the message, route its [`recipients`] and check the account's
//! [`allowance`]. It then commits, and waits for the [`answer`]. The [`parts`] of a long message are joined first.

mod accept;
mod allowance;
mod answer;
mod application_report;
mod parts;
mod prepare;
mod recipients;
mod references;
mod remote_result;
mod resend;
mod waiting_parts;

use std::sync::Arc;

use self::allowance::Backlogs;
use self::parts::PartTurns;
use self::references::References;
use super::change::ChangeStage;
use super::common::Common;
use super::notify::NotifyStage;
use super::send::SendStage;

pub use self::allowance::quotas;
pub use self::answer::ApplicationAnswer;

pub struct SubmitStage {
    common: Arc<Common>,
    change: Arc<ChangeStage>,
    send: Arc<SendStage>,
    notify: Arc<NotifyStage>,
    pub backlogs: Backlogs,
    part_turns: PartTurns,
    references: References,
}

impl SubmitStage {
    pub fn new(common: Arc<Common>, change: Arc<ChangeStage>, send: Arc<SendStage>, notify: Arc<NotifyStage>) -> Self {
        Self {
            common,
            change,
            send,
            notify,
            backlogs: Backlogs::default(),
            part_turns: PartTurns::default(),
            references: References::default(),
        }
    }
}
