//! The routing table, and what can be wrong with its routes.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use mmbridge_core::routing::{Conditions, NumberSet, Pattern, Table, Tier};
use mmbridge_core::{AddressKind, Numbering};

use super::number_file::{self, NumberFiles, Readings};
use super::validate::validate_country;
use crate::config::{self, Config, Content, Failure, Key, Problems, Via};
use crate::engine::{Route, Routing};

/// A prefix as addresses are spelled: `0044 77*` is `+4477`.
pub fn prefix(text: &str) -> String {
    let text = text.trim().trim_start_matches("tel:").trim_end_matches('*');
    if !text.chars().all(|c| c.is_ascii_digit() || "+ -().".contains(c)) {
        return text.into();
    }
    let digits = text.replace([' ', '-', '(', ')', '.'], "");
    if !digits.starts_with('+') && !digits.starts_with("00") {
        return digits;
    }
    Numbering::default().read_prefix(&digits).unwrap_or_else(|| digits.replacen("00", "+", 1))
}

/// The numbers of a route's `to_file`. An emptied stop list would let through everyone who has opted out.
fn listed_numbers(
    key: &Key,
    route: &config::Route,
    path: &Path,
    config: &Config,
    numbers: &mut NumberFiles,
    problems: &mut Problems,
) -> Option<Arc<NumberSet>> {
    if route.refuse.is_some()
        && let Some(old) = number_file::before_it_was_emptied(numbers, path)
    {
        let remedy = "to empty the list, leave a header or a `#` line in the file";
        problems.warn(key.clone(), format!("the file has zero bytes, so the route keeps its old list: {remedy}"));
        return Some(old);
    }
    let also = if route.refuse.is_some() { numberings_in_requests(config, route.country) } else { Vec::new() };
    let readings = Readings { country: route.country, also };
    let set = problems.check(key.clone(), number_file::load(numbers, path, &readings))?;
    if set.size() == 0 {
        problems.warn(key.clone(), "the file holds no number, so the route matches nobody");
    }
    Some(set)
}

/// The ways in which accounts read numbers, since a stop list must hold for the very characters that are in it. A list
/// of one country says nothing of the same digits in another.
fn numberings_in_requests(config: &Config, country: Option<u16>) -> Vec<Numbering> {
    let mut all = Vec::new();
    for numbering in config.accounts.values().map(config::Account::numbering) {
        if (country.is_none() || numbering.country == country) && !all.contains(&numbering) {
            all.push(numbering);
        }
    }
    all
}

pub fn build(config: &Config, numbers: &mut NumberFiles, problems: &mut Problems) -> Routing {
    let top = Key::top("routes");
    if config.routes.is_empty() {
        let remedy = "add `[[routes]]` with `via = [\"CARRIER\"]`";
        problems.warn(top.clone(), format!("there are none, so every message is refused: {remedy}"));
    }
    let mut rules = Vec::new();
    let mut routes = Vec::new();
    let mut names = HashSet::new();
    for (index, written) in config.routes.iter().enumerate() {
        let key = top.item(index);
        let mut rule = conditions(&key.at("when"), written, config, problems);
        validate_country(&key, written.country, problems);
        if let Some(path) = &written.when.to_file {
            let key = key.at("when").at("to_file");
            let path = config.folder.join(path);
            rule.to_file = listed_numbers(&key, written, &path, config, numbers, problems);
        }
        let name = written.name.clone().unwrap_or_else(|| format!("route {}", index + 1));
        if !names.insert(name.clone()) {
            problems
                .warn(key.at("name"), "an earlier route has this name, so records and tests cannot tell them apart");
        }
        rules.push(rule);
        routes.push(route(&key, name, written, config, problems));
    }
    let table = Table::new(rules);
    // A condition that could not be read is absent, and its route would seem to take everything.
    if problems.errors() > 0 {
        return Routing { table, routes };
    }
    for (index, rule) in table.rules().iter().enumerate() {
        let cause = match table.shadow_of(index) {
            Some(earlier) => format!("`{}` comes first and takes its messages; move it up", routes[earlier].name),
            None if rule.max_size.is_some_and(|max| rule.min_size > Some(max)) => {
                "`min_size` is over `max_size`".into()
            }
            None => continue,
        };
        problems.warn(top.item(index), format!("`{}` can never match: {cause}", routes[index].name));
    }
    Routing { table, routes }
}

fn conditions(key: &Key, route: &config::Route, config: &Config, problems: &mut Problems) -> Conditions {
    let when = &route.when;
    let numbering = route.numbering();
    for (index, name) in when.account.iter().enumerate() {
        config.expect_account(key.at("account").item(index), name, problems);
    }
    let sender = |text: &String| match text.strip_suffix('*') {
        Some(start) => prefix(start) + "*",
        None => numbering.read_sender(text).to_string(),
    };
    let mut rule = Conditions::default();
    rule.to = when.to.iter().map(|text| (prefix(text), ())).collect();
    rule.to_pattern = when.to_pattern.as_ref().and_then(|text| {
        problems.check(
            key.at("to_pattern"),
            Pattern::new(text).map_err(|error| format!("it is no regular expression: {error}")),
        )
    });
    rule.sender = when.sender.iter().map(|text| sender(text).trim_start_matches('+').to_lowercase()).collect();
    rule.protocol = when.protocol.iter().map(|protocol| protocol.as_str().into()).collect();
    rule.account = when.account.clone();
    rule.service_code = when.service_code.clone();
    rule.priority = when.priority.clone();
    rule.media = when.content.map(|content| content == Content::Media);
    [rule.min_size, rule.max_size] = [when.min_size, when.max_size].map(|size| Some(size?.0));
    rule
}

fn route(key: &Key, name: String, written: &config::Route, config: &Config, problems: &mut Problems) -> Route {
    if written.via.is_empty() == written.refuse.is_none() {
        problems.add(key.at("via"), "give either `via` with the route's carriers, or `refuse` with a reason");
    }
    let sender = written.sender.as_ref().map(|text| written.numbering().read_sender(text));
    if sender.as_ref().is_some_and(|sender| sender.kind() == AddressKind::Invalid) {
        problems.add(key.at("sender"), "it is no address: give one like \"80001\" or \"Shop\"");
    }
    let tiers =
        written.via.iter().enumerate().map(|(index, via)| tier(&key.at("via").item(index), via, config, problems));
    let tiers: Vec<_> = tiers.collect();
    if !tiers.is_empty() && tiers.iter().all(|tier| tier.carriers().is_empty()) {
        problems.add(key.at("via"), "no carrier has a share: give one a weight above zero");
    }
    Route {
        name,
        tiers,
        refuse: written.refuse.clone(),
        sender,
        number_format: written.number_format,
        after_refusal: written.failover_on.contains(&Failure::Refusal),
        after_timeout: written.failover_on.contains(&Failure::Timeout),
    }
}

fn tier(key: &Key, via: &Via, config: &Config, problems: &mut Problems) -> Tier {
    match via {
        Via::One(name) => {
            config.expect_carrier(key.clone(), name, problems);
            Tier::Weighted(vec![(name.clone(), 1.0)])
        }
        Via::Weighted(shares) => {
            for (name, share) in shares {
                config.expect_carrier(key.at(name), name, problems);
                if !(0.0..f64::INFINITY).contains(share) {
                    problems.add(key.at(name), "give a weight of zero or more");
                }
            }
            Tier::Weighted(shares.clone().into_iter().collect())
        }
        Via::Cheapest { cheapest } => {
            for (index, name) in cheapest.iter().enumerate() {
                let key = key.at("cheapest").item(index);
                config.expect_carrier(key.clone(), name, problems);
                if config.carriers.get(name).is_some_and(|carrier| carrier.prices.is_empty()) {
                    problems.add(key, format!("the carrier `{name}` has no `prices`: give it some"));
                }
            }
            Tier::Cheapest(cheapest.clone())
        }
    }
}
