//! What an operation takes from the rest of its envelope: the header's `Billing`, and attachments.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use mmbridge_core::{Body, Part, Refusal, Status};

use crate::wire::mime;
use crate::wire::soap::Received;
use crate::wire::xml::{Element, Writer};

/// The most bytes that the entries of one batch may copy. Each can use the same large thing, so without a bound the
/// work would grow with the square of the input.
const MAX_COPIED_BYTES: usize = 16 << 20;

/// The indices of the attachments that an operation has named.
pub type AttachmentIndices = BTreeSet<usize>;

pub struct Shared<'a> {
    /// The operation is alone in its envelope, so attachments that it does not name are its content too.
    pub is_alone: bool,
    pub attachments: &'a [Part],
    /// The index of each attachment, and the bytes that a clone of it copies, by its Content-ID.
    by_id: BTreeMap<&'a str, (usize, usize)>,
    billing: Option<(&'a Element<'a>, usize)>,
    allowance: Cell<usize>,
    /// The indices of the attachments that have become some operation's content.
    used: RefCell<BTreeSet<usize>>,
}

/// The `Billing` in either context of the header. It does not count as read until somebody reads it.
pub fn header_billing<'a>(received: &Received<'a>) -> Option<&'a Element<'a>> {
    let header = received.header("MMAPHeader")?;
    let contexts = header.children.iter().flat_map(|context| context.children);
    contexts.chain(header.children).find(|element| element.is("Billing"))
}

impl<'a> Shared<'a> {
    pub fn of(received: &Received<'a>, attachments: &'a [Part], is_batch: bool) -> Self {
        let billing = header_billing(received);
        let size = |billing| Writer::copy_of(std::slice::from_ref(billing)).len();
        // Of two parts with one id, the first counts.
        let mut by_id = BTreeMap::new();
        for (index, part) in attachments.iter().enumerate() {
            if let Some(id) = &part.id {
                by_id.entry(id.as_str()).or_insert_with(|| (index, clone_size(part)));
            }
        }
        Self {
            is_alone: !is_batch,
            attachments,
            by_id,
            billing: billing.map(|billing| (billing, if is_batch { size(billing) } else { 0 })),
            allowance: Cell::new(if is_batch { MAX_COPIED_BYTES } else { usize::MAX }),
            used: RefCell::default(),
        }
    }

    pub fn billing(&self) -> Result<Option<&'a Element<'a>>, Refusal> {
        self.billing.map(|(billing, size)| self.spend(size).map(|()| billing)).transpose()
    }

    /// The attachment that a link names, with its index.
    pub fn attachment(&self, link: &str) -> Result<Option<(usize, &'a Part)>, Refusal> {
        let found = mime::content_id(link).and_then(|id| self.by_id.get(id.as_str()).copied());
        found.map(|(index, size)| self.spend(size).map(|()| (index, &self.attachments[index]))).transpose()
    }

    pub fn note_used(&self, indices: impl IntoIterator<Item = usize>) {
        self.used.borrow_mut().extend(indices);
    }

    pub fn has_unused_attachment(&self) -> bool {
        self.used.borrow().len() < self.attachments.len()
    }

    pub fn spend(&self, bytes: usize) -> Result<(), Refusal> {
        let left = self.allowance.get().checked_sub(bytes).ok_or_else(|| {
            let reason = "the entries repeat more than 16 MiB of shared billing, lists and headers: split the batch";
            Refusal::new(Status::TooLarge, reason)
        })?;
        self.allowance.set(left);
        Ok(())
    }
}

/// The content itself is not counted, since clones share its buffer.
fn clone_size(part: &Part) -> usize {
    let headers = part.headers.iter().map(|header| size_of_val(header) + header.0.len() + header.1.len());
    let names = part.id.iter().chain(&part.location).map(String::len);
    let inner = if let Body::Parts(inner) = &part.body { inner.iter().map(clone_size).sum() } else { 0 };
    size_of::<Part>() + part.content_type.as_str().len() + headers.chain(names).sum::<usize>() + inner
}
