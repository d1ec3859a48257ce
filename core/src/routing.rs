//! Which carriers a recipient's copy may take.

use crate::Address;

/// What is known of one recipient's copy when it is routed.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Subject<'a> {
    /// The account that sent it.
    pub account: &'a str,
    /// Its recipient.
    pub to: &'a Address,
}

impl<'a> Subject<'a> {
    /// A copy from `account` to `to`.
    pub fn new(account: &'a str, to: &'a Address) -> Self {
        Self { account, to }
    }
}

/// The conditions of a route. All must hold; an empty list holds for everything.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Conditions {
    /// Prefixes of the recipient's normal spelling.
    pub to: Vec<String>,
    /// Names of accounts.
    pub accounts: Vec<String>,
}

impl Conditions {
    /// Whether they hold.
    pub fn hold_for(&self, subject: &Subject<'_>) -> bool {
        (self.to.is_empty() || self.to.iter().any(|prefix| subject.to.as_str().starts_with(prefix.as_str())))
            && (self.accounts.is_empty() || self.accounts.iter().any(|account| account == subject.account))
    }
}

/// One rule.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Route {
    /// Its name, for logs and records.
    pub name: String,
    /// When it applies.
    pub when: Conditions,
    /// The carriers, in order of preference.
    pub via: Vec<String>,
}

/// The rules, of which the first that applies wins.
#[derive(Debug, Clone, Default)]
pub struct Routes(Vec<Route>);

impl Routes {
    /// Rules in this order.
    pub fn new(routes: Vec<Route>) -> Self {
        Self(routes)
    }

    /// The route that a copy takes.
    pub fn find(&self, subject: &Subject<'_>) -> Option<&Route> {
        self.0.iter().find(|route| route.when.hold_for(subject))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Numbering;

    #[test]
    fn the_first_route_whose_conditions_all_hold_wins() {
        let route = |name: &str, to: &[&str], accounts: &[&str]| Route {
            name: name.into(),
            when: Conditions {
                to: to.iter().map(|p| p.to_string()).collect(),
                accounts: accounts.iter().map(|a| a.to_string()).collect(),
            },
            via: Vec::new(),
        };
        let routes = Routes::new(vec![route("shop uk", &["+44"], &["shop"]), route("uk or us", &["+1", "+44"], &[])]);
        let name = |account, to| {
            routes.find(&Subject::new(account, &Numbering::default().read(to))).map(|route| route.name.as_str())
        };
        assert_eq!(name("shop", "447700900123"), Some("shop uk"));
        assert_eq!(name("bank", "+447700900123"), Some("uk or us"));
        assert_eq!(name("shop", "44123"), None);
    }
}
