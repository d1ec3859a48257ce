//! From the recipients that a message names to a carrier for each: lists are expanded, and every address is routed.

use std::collections::HashSet;

use mmbridge_core::routing::Subject;
use mmbridge_core::{Address, AddressKind, Message, Recipient, Refusal, Role, Status};

use super::SubmitStage;
use crate::engine::common::{Caller, MAX_URLS, content_urls, fetch_content};
use crate::engine::send::{RouteChoice, Timing};
use crate::engine::setup::{Account, Setup};

/// A recipient, and why it is refused if it is a list that cannot be had.
type Addressee = (Recipient, Option<Refusal>);

/// A recipient with its carrier, or with the reason why it has none.
pub struct Routed<'s> {
    pub recipient: Recipient,
    pub choice: Result<RouteChoice<'s>, Refusal>,
}

impl SubmitStage {
    /// Routes each recipient, and refuses the message if no recipient has a carrier.
    pub async fn route_recipients<'s>(
        &self,
        setup: &'s Setup,
        caller: &Caller,
        message: &mut Message,
        timing: Timing,
    ) -> Result<Vec<Routed<'s>>, Refusal> {
        let account = &caller.account;
        let addressees = expand_recipients(setup, account, message).await?;
        let mut fetch_failure = None;
        if needs_content(setup, caller, message, &addressees) {
            fetch_failure = Box::pin(fetch_content(setup, account, message)).await.err();
        }
        let mut routed = Vec::with_capacity(addressees.len());
        for (recipient, refusal) in addressees {
            if let Some(refusal) = refusal {
                routed.push(Routed { recipient, choice: Err(refusal) });
                continue;
            }
            let subject = Subject::new(&account.name, &caller.origin.protocol, message, recipient.address());
            let choice = match (self.send.choose(setup, &subject, message, timing, &[]), &fetch_failure) {
                // The carrier would have taken the content if it could have been fetched.
                (Err(refusal), Some(cause)) if refusal.status == Status::ContentRefused => Err(cause.clone()),
                (choice, _) => choice,
            };
            routed.push(Routed { recipient, choice });
        }
        let refused: HashSet<_> =
            routed.iter().filter(|one| one.choice.is_err()).map(|one| one.recipient.address()).collect();
        if !refused.is_empty() {
            if routed.iter().all(|one| one.choice.is_err())
                && let Err(refusal) = &routed[0].choice
            {
                return Err(refusal.clone());
            }
            // The other recipients would still see a refused address, as one for display only.
            message.recipients.retain(|recipient| !refused.contains(recipient.address()));
        }
        Ok(routed)
    }
}

/// The members of a list, or `None` if the address is not a list.
async fn members(
    setup: &Setup,
    account: &Account,
    list: &Address,
    urls: &mut usize,
) -> Option<Result<Vec<Recipient>, Refusal>> {
    if let Some(members) =
        Some(&account.lists).filter(|all| !all.is_empty()).and_then(|all| all.get(&Account::list_key(list)))
    {
        return Some(Ok(members.iter().map(|member| Recipient::new(member.clone(), Role::Private)).collect()));
    }
    Some(match list.kind() {
        AddressKind::Group if list.as_str().starts_with("http") && list.as_str().contains("://") => {
            *urls += 1;
            match account.urls.check(list.as_str()) {
                Ok(url) if *urls <= MAX_URLS => setup.fetcher.list(account, url, setup.max_fetched).await,
                Ok(_) => Err(Refusal::new(Status::BadRecipient, format!("a message may name {MAX_URLS} lists by URL"))),
                Err(refusal) => Err(refusal),
            }
        }
        AddressKind::Group if account.lists.is_empty() => {
            Err(Refusal::new(Status::GroupsRefused, "the account has no lists"))
        }
        AddressKind::Group => Err(Refusal::new(Status::BadRecipient, format!("the account has no list {list}"))),
        _ => return None,
    })
}

/// The recipients to deliver to, each once, with each list in the place of its name. A list's members are hidden.
async fn expand_recipients(setup: &Setup, account: &Account, message: &mut Message) -> Result<Vec<Addressee>, Refusal> {
    let mut targets = Vec::new();
    let mut seen = HashSet::new();
    let mut urls = 0;
    let max = account.config.max_recipients.get() as usize;
    let is_alone = message.recipients.len() == 1;
    let mut lists = HashSet::new();
    for recipient in message.targets() {
        if !is_alone && !seen.insert(recipient.address().clone()) {
            continue;
        }
        match members(setup, account, recipient.address(), &mut urls).await {
            None => targets.push((recipient.clone(), None)),
            Some(Err(refusal)) => targets.push((recipient.clone(), Some(refusal))),
            Some(Ok(members)) if members.is_empty() => {
                targets.push((recipient.clone(), Some(Refusal::new(Status::BadRecipient, "the list has no members"))))
            }
            Some(Ok(members)) => {
                seen.remove(recipient.address());
                lists.insert(recipient.address().clone());
                targets.extend(
                    members.into_iter().filter(|one| seen.insert(one.address().clone())).map(|one| (one, None)),
                );
            }
        }
        if targets.len() > max {
            return Err(Refusal::new(
                Status::TooManyRecipients,
                format!("it is over the limit max_recipients = {max}"),
            ));
        }
    }
    // Each delivery keeps its own recipient, so the message need keep only those that all of them see.
    message.recipients.retain(|recipient| recipient.role.is_visible() && !lists.contains(recipient.address()));
    if targets.is_empty() {
        Err(Refusal::new(Status::BadRecipient, "the message has no recipient"))
    } else {
        Ok(targets)
    }
}

/// Whether any carrier that the message may take needs the bytes of content that it gives by URL.
fn needs_content(setup: &Setup, caller: &Caller, message: &Message, targets: &[Addressee]) -> bool {
    !content_urls(message).is_empty()
        && targets.iter().map(|(recipient, _)| recipient.address()).any(|to| {
            let route = setup.routing.find(&Subject::new(&caller.account.name, &caller.origin.protocol, message, to));
            route.is_some_and(|route| setup.candidates(route, to).any(|carrier| carrier.fitter().needs_bytes()))
        })
}
