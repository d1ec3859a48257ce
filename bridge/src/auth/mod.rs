//! Who is calling, over any transport.

mod authentication;
mod directory;
mod failed_logins;
mod principal;
#[cfg(test)]
mod tests;

pub use self::authentication::{Authentication, NO_CREDENTIALS, Source, WRONG_SOURCE};
pub use self::directory::Directory;
pub use self::failed_logins::FailedLogins;
pub use self::principal::Principal;
