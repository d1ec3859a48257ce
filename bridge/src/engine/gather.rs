//! What a message only refers to: lists of recipients, and content at a URL.

use std::collections::HashSet;

use mmbridge_adapters::judge_type;
use mmbridge_core::routing::Subject;
use mmbridge_core::{Address, AddressKind, Body, Extra, MediaType, Message, Part, Recipient, Refusal, Role, Status};

use super::{Account, Caller, Setup, fit};

/// The most URLs that are fetched for one message, as lists or as content.
const MOST_URLS: usize = 20;

/// A recipient, and why it is refused if it is a list that cannot be had.
pub type Target = (Recipient, Option<Refusal>);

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
            match account.urls.admit(list.as_str()) {
                Ok(url) if *urls <= MOST_URLS => setup.fetcher.list(account, url, setup.max_fetched).await,
                Ok(_) => {
                    Err(Refusal::new(Status::BadRecipient, format!("a message may name {MOST_URLS} lists by URL")))
                }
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
pub async fn targets(setup: &Setup, account: &Account, message: &mut Message) -> Result<Vec<Target>, Refusal> {
    let (mut targets, mut seen, mut urls) = (Vec::new(), HashSet::new(), 0);
    let (most, is_alone) = (account.config.max_recipients.get() as usize, message.recipients.len() == 1);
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
        if targets.len() > most {
            return Err(Refusal::new(
                Status::TooManyRecipients,
                format!("it is over the limit max_recipients = {most}"),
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

pub fn urls(message: &Message) -> Vec<&String> {
    Part::leaves(&message.content)
        .filter_map(|leaf| if let Body::Link(url) = &leaf.body { Some(url) } else { None })
        .collect()
}

/// Whether any carrier that the message may take needs the bytes of content that it gives by URL.
pub fn needs_content(setup: &Setup, caller: &Caller, message: &Message, targets: &[Target]) -> bool {
    !urls(message).is_empty()
        && targets.iter().map(|(recipient, _)| recipient.address()).any(|to| {
            let route = setup.routing.find(&Subject::new(&caller.account.name, &caller.origin.protocol, message, to));
            route.is_some_and(|route| setup.candidates(route, to).any(|carrier| carrier.fitter().needs_bytes()))
        })
}

/// Fetches all the content that is given by URL, or changes nothing.
pub async fn content(setup: &Setup, account: &Account, message: &mut Message) -> Result<(), Refusal> {
    let (mut room, mut fetched) = (setup.max_fetched.saturating_sub(message.size()), Vec::new());
    if urls(message).len() > MOST_URLS {
        return Err(Refusal::new(Status::TooLarge, format!("at most {MOST_URLS} URLs are fetched for a message")));
    }
    for url in urls(message) {
        let entity = setup.fetcher.content(account, account.urls.admit(url)?, room).await?;
        room -= entity.body.len();
        fetched.push(entity);
    }
    let mut fetched = fetched.into_iter();
    Part::for_each_leaf(&mut message.content, &mut |leaf| {
        let Body::Link(url) = &leaf.body else { return };
        let Some(entity) = fetched.next() else { return };
        leaf.extras.push(Extra::spelling(fit::SOURCE.0, fit::SOURCE.1, url));
        let served = MediaType::parse(&entity.content_type);
        let is_telling = |kind: &MediaType| !kind.essence().is_empty() && !kind.essence().ends_with("/octet-stream");
        if !entity.content_type.trim().is_empty() && is_telling(&served) && !served.is_multipart() {
            leaf.content_type = served;
        }
        leaf.body = Body::Data(entity.body);
        judge_type(leaf, is_telling(&leaf.content_type));
    });
    Ok(())
}
