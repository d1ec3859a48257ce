//! Authentication with no HTTP request, as a bind on a plain socket needs it.

use std::collections::HashMap;
use std::sync::Arc;

use mmbridge_adapters::Credentials;
use mmbridge_core::Status;

use super::authentication::{Authentication, Source};
use super::directory::Directory;
use crate::config::{self, Password};
use crate::engine::testing::{TestLink, test_account, test_carrier, test_setup};

fn password(text: &str) -> Password {
    text.to_owned().try_into().unwrap()
}

fn directory() -> Directory {
    let account = config::Account { password: password("right"), ..Default::default() };
    let mut carrier = config::Carrier::default();
    carrier.inbound.username = Some("alpha".into());
    carrier.inbound.password = Some(password("right"));
    carrier.inbound.sources = vec!["192.0.2.0/24".to_owned().try_into().unwrap()];
    let link = Arc::new(TestLink::new("carrier", &tokio::sync::mpsc::unbounded_channel().0));
    let setup = test_setup(vec![test_account("shop", account, None)], vec![test_carrier("alpha", carrier, link)]);
    Directory::new(Arc::new(setup), HashMap::new(), None, Arc::default())
}

fn bind(user: &str, password: &str, address: &str) -> Authentication {
    let source = Source { address: address.parse().unwrap(), certificates: None };
    Authentication::new(Some(Credentials::password(user, password)), None, Some(source))
}

#[test]
fn an_account_is_proved_by_its_name_and_password() {
    let directory = directory();
    let account = bind("shop", "right", "192.0.2.1").authenticate_account(&directory, None, |_| true);
    assert_eq!(account.unwrap().name, "shop");
    for (user, password) in [("shop", "wrong"), ("nobody", "right")] {
        let mut authentication = bind(user, password, "192.0.2.1");
        let status =
            authentication.authenticate_account(&directory, None, |_| true).err().map(|refusal| refusal.status);
        assert_eq!((status, authentication.claimed.as_deref()), (Some(Status::BadCredentials), Some(user)));
    }
}

#[test]
fn a_carrier_needs_both_its_password_and_one_of_its_addresses() {
    let directory = directory();
    let is_proved = |password, address| {
        bind("alpha", password, address)
            .authenticate_carrier(&directory, &directory.setup.carriers["alpha"], None)
            .is_ok()
    };
    assert!(is_proved("right", "192.0.2.1"));
    assert!(!is_proved("wrong", "192.0.2.1"));
    assert!(!is_proved("right", "198.51.100.1"));
}
