use bytes::Bytes;

/// A body as it was received, with its `Content-Type`. Content that is read from it shares its buffer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entity {
    /// The header's value; empty if there was none.
    pub content_type: String,
    /// The body.
    pub body: Bytes,
}

impl Entity {
    /// A body of the given type.
    pub fn new(content_type: impl Into<String>, body: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), body: body.into() }
    }
}

/// A body to send, with its `Content-Type`. Large content is a chunk of its own that shares its source's buffer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Payload {
    /// The header's value.
    pub content_type: String,
    /// The body, in pieces.
    pub chunks: Vec<Bytes>,
}

impl Payload {
    /// A body in one piece.
    pub fn new(content_type: impl Into<String>, body: impl Into<Bytes>) -> Self {
        Self { content_type: content_type.into(), chunks: vec![body.into()] }
    }

    /// The bytes in the body.
    pub fn size(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }

    /// The body as a peer would receive it.
    pub fn to_entity(&self) -> Entity {
        Entity::new(self.content_type.clone(), self.chunks.concat())
    }
}
