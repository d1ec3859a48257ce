use super::numbers::mix;
use crate::Address;

/// Carriers that are tried before any of the next tier.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Tier {
    /// Shares of the recipients. A carrier with no share gets nothing, even if the others are down.
    Weighted(Vec<(String, f64)>),
    /// The cheapest for the recipient. A carrier with no price for it is left out.
    Cheapest(Vec<String>),
}

impl Tier {
    /// The carriers that it may use.
    pub fn carriers(&self) -> Vec<&str> {
        match self {
            Self::Weighted(shares) => {
                shares.iter().filter(|(_, share)| *share > 0.0).map(|(name, _)| &**name).collect()
            }
            Self::Cheapest(names) => names.iter().map(String::as_str).collect(),
        }
    }

    /// Its carriers in the order in which to try them for one recipient.
    ///
    /// Shares go by rendezvous hashing: each carrier draws a lot from its name and the recipient, scaled by its share.
    /// So a recipient stays with its carrier, and a change of shares moves only those that it must.
    pub fn order(&self, to: &Address, price: impl Fn(&str) -> Option<u64>) -> Vec<&str> {
        let mut ranked: Vec<(&str, f64)> = match self {
            Self::Weighted(shares) if shares.len() == 1 => return self.carriers(),
            Self::Weighted(shares) => {
                let shares = shares.iter().filter(|(_, share)| *share > 0.0);
                shares.map(|(name, share)| (&**name, -lot(name, to).ln() / share)).collect()
            }
            Self::Cheapest(names) => names.iter().filter_map(|name| Some((&**name, price(name)? as f64))).collect(),
        };
        ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
        ranked.into_iter().map(|(name, _)| name).collect()
    }
}

/// A number between 0 and 1. It must stay the same in every release, or an upgrade would move recipients.
fn lot(carrier: &str, to: &Address) -> f64 {
    let bytes = carrier.bytes().chain([0]).chain(to.as_str().bytes());
    ((bytes.fold(0, |hash, byte| mix(hash ^ (u64::from(byte) + 1))) >> 11) as f64 + 0.5) / (1u64 << 53) as f64
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::Numbering;

    fn first_for(shares: [f64; 3], carrier: &str) -> HashSet<u32> {
        let tier = Tier::Weighted(["a", "b", "c"].map(String::from).into_iter().zip(shares).collect());
        let to = |n| Numbering::default().read(&format!("+447700900{n:03}"));
        (0..1000).filter(|n| tier.order(&to(*n), |_| None)[0] == carrier).collect()
    }

    #[test]
    fn raising_a_share_moves_recipients_only_towards_it() {
        let before = [10.0, 45.0, 45.0];
        let after = [20.0, 40.0, 40.0];
        let tenth = first_for(before, "a");
        let fifth = first_for(after, "a");
        assert!((70..130).contains(&tenth.len()) && (160..240).contains(&fifth.len()));
        assert!(tenth.is_subset(&fifth) && first_for(after, "b").is_subset(&first_for(before, "b")));
        assert!(first_for([0.0, 1.0, 1.0], "a").is_empty());
    }

    #[test]
    fn the_cheapest_comes_first_and_one_with_no_price_not_at_all() {
        let tier = Tier::Cheapest(["a", "b", "c"].map(String::from).into());
        let price =
            |name: &str| [("a", 30), ("c", 20)].iter().find(|(carrier, _)| *carrier == name).map(|(_, price)| *price);
        assert_eq!(tier.order(&Numbering::default().read("80001"), price), ["c", "a"]);
    }
}
