//! Finding a recipient in a carrier's answer.

use std::collections::HashMap;

use mmbridge_core::Address;

/// What a carrier has said of each recipient of a request, to be found however it spells their addresses.
pub struct ByRecipient<'a, T>(HashMap<String, Vec<(&'a Address, &'a T)>>);

impl<'a, T> ByRecipient<'a, T> {
    pub fn new(all: impl Iterator<Item = (&'a Address, &'a T)>) -> Self {
        let mut by_key: HashMap<_, Vec<_>> = HashMap::new();
        for (address, value) in all {
            by_key.entry(address.search_key()).or_default().push((address, value));
        }
        Self(by_key)
    }

    pub fn of(&self, recipient: &Address) -> Option<&'a T> {
        if self.0.is_empty() {
            return None;
        }
        let alike = self.0.get(&recipient.search_key())?;
        let exact = alike.iter().find(|(address, _)| *address == recipient);
        exact.or_else(|| alike.iter().find(|(address, _)| address.resembles(recipient))).map(|(_, value)| *value)
    }
}
