use std::collections::HashMap;

use super::conditions::sender_key;
use super::{Conditions, Prefixes, Subject};

/// Rules in order, of which the first that holds wins.
///
/// Each is filed under the condition that narrows it most, so that a look-up tries only those that could hold.
#[derive(Debug, Clone, Default)]
pub struct Table {
    rules: Vec<Conditions>,
    by_recipient: Prefixes<Vec<usize>>,
    by_sender: Prefixes<Vec<usize>>,
    by_service_code: HashMap<String, Vec<usize>>,
    by_account: HashMap<String, Vec<usize>>,
    rest: Vec<usize>,
}

/// The prefixes of which a recipient must have one; only the empty one if there is no telling.
fn recipient_prefixes(rule: &Conditions) -> Vec<&str> {
    match &rule.to_pattern {
        _ if !rule.to.is_empty() => rule.to.keys().collect(),
        pattern => vec![pattern.as_ref().map_or("", |pattern| &pattern.prefix)],
    }
}

impl Table {
    /// A table of these rules.
    pub fn new(rules: Vec<Conditions>) -> Self {
        let mut table = Self::default();
        for (index, rule) in rules.iter().enumerate() {
            let file = |map: &mut HashMap<_, Vec<_>>, keys: &[String]| {
                for key in keys {
                    map.entry(key.clone()).or_default().push(index);
                }
            };
            match recipient_prefixes(rule) {
                prefixes if prefixes != [""] => {
                    for one in &prefixes {
                        table.by_recipient.entry(one).push(index);
                    }
                }
                _ if !rule.sender.is_empty() => {
                    for one in &rule.sender {
                        table.by_sender.entry(one.trim_end_matches('*')).push(index);
                    }
                }
                _ if !rule.service_code.is_empty() => file(&mut table.by_service_code, &rule.service_code),
                _ if !rule.account.is_empty() => file(&mut table.by_account, &rule.account),
                _ => table.rest.push(index),
            }
        }
        Self { rules, ..table }
    }

    /// The rules.
    pub fn rules(&self) -> &[Conditions] {
        &self.rules
    }

    /// The first rule before `end` that is filed under any of the keys and is `wanted`.
    fn first(
        &self,
        [to, sender, service_code, account]: [&str; 4],
        end: usize,
        wanted: impl Fn(&Conditions) -> bool,
    ) -> Option<usize> {
        let exact = self.by_service_code.get(service_code).into_iter().chain(self.by_account.get(account));
        let lists = self.by_recipient.of(to).chain(self.by_sender.of(sender)).chain(exact).chain([&self.rest]);
        lists.fold(None, |best, list| {
            let mut earlier = list.iter().copied().take_while(|index| *index < best.unwrap_or(end));
            earlier.find(|index| wanted(&self.rules[*index])).or(best)
        })
    }

    /// The index of the first rule that holds.
    pub fn find(&self, subject: &Subject<'_>) -> Option<usize> {
        let sender = subject.sender.filter(|_| !self.by_sender.is_empty()).map(sender_key).unwrap_or_default();
        let keys = [subject.to.as_str(), &sender, subject.service_code.unwrap_or_default(), subject.account];
        self.first(keys, usize::MAX, |rule| rule.unmet(subject).is_none())
    }

    /// An earlier rule, if earlier ones surely take everything that this one would.
    pub fn shadow_of(&self, index: usize) -> Option<usize> {
        let rule = &self.rules[index];
        let sender = rule.sender.first().map_or("", String::as_str);
        let code = rule.service_code.first().map_or("", String::as_str);
        let account = rule.account.first().map_or("", String::as_str);
        let shadows = recipient_prefixes(rule)
            .into_iter()
            .map(|prefix| self.first([prefix, sender, code, account], index, |earlier| earlier.include(rule, prefix)));
        shadows.collect::<Option<Vec<_>>>()?.into_iter().min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Pattern;
    use crate::{Message, Numbering};

    fn rule(to: &[&str], change: impl FnOnce(&mut Conditions)) -> Conditions {
        let mut rule = Conditions { to: to.iter().map(|to| (to.to_string(), ())).collect(), ..Default::default() };
        change(&mut rule);
        rule
    }

    #[test]
    fn the_index_finds_what_trying_each_rule_in_order_finds() {
        let mut random = fastrand::Rng::with_seed(5);
        let patterns = [r"+44770090012\d", r"\+4477?0090.*", r"+1.*|\+44.*3", r"+?8000[12]"];
        for _ in 0..300 {
            let rules = (0..6).map(|_| {
                let mut pick = |all: &[&str]| {
                    all.iter().filter(|_| random.u8(..5) == 0).map(|one| one.to_string()).collect::<Vec<_>>()
                };
                Conditions {
                    to: pick(&["+44", "+4477009001", "+1"]).into_iter().map(|to| (to, ())).collect(),
                    to_pattern: pick(&patterns).first().map(|text| Pattern::new(text).unwrap()),
                    sender: pick(&["shop", "sh*", "80001"]),
                    account: pick(&["a", "b"]),
                    service_code: pick(&["gold"]),
                    ..Default::default()
                }
            });
            let table = Table::new(rules.collect());
            for to in ["+447700900123", "+447700900999", "+12025550100", "80001"] {
                let mut message = Message::default();
                let to = Numbering::default().read(to);
                message.sender =
                    random.choice(["Shop", "Shoe", "80001"]).map(|one| Numbering::default().read(one).into());
                message.service_code = random.bool().then(|| "gold".into());
                let subject = Subject::new(if random.bool() { "a" } else { "b" }, "mm7", &message, &to);
                let found = table.find(&subject);
                assert_eq!(found, table.rules().iter().position(|rule| rule.unmet(&subject).is_none()), "{table:?}");
                assert_eq!(found.and_then(|index| table.shadow_of(index)), None, "{table:?}");
            }
        }
    }

    #[test]
    fn a_rule_is_shadowed_only_if_all_of_it_is() {
        let table = Table::new(vec![
            rule(&["+44"], |_| {}),
            rule(&["+1"], |rule| rule.account = vec!["shop".into()]),
            rule(&["+4477", "+1202"], |_| {}),
            rule(&["+4477", "+1303"], |rule| rule.account = vec!["shop".into()]),
            rule(&[], |_| {}),
            rule(&[], |rule| rule.media = Some(true)),
        ]);
        assert_eq!([0, 1, 2, 3, 4, 5].map(|index| table.shadow_of(index)), [None, None, None, Some(0), None, Some(4)]);
    }
}
