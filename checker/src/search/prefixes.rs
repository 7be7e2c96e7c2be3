//! Follows a value through appends without building strings.
//!
//! A value matters only while it is a prefix of one that some test names. All other values are alike.

/// The first `length` bytes of the `first` tested value that begins with them.
#[derive(Clone, Copy, PartialEq)]
pub struct Prefix {
    pub first: u32,
    pub length: u32,
}

pub const EMPTY: Prefix = Prefix { first: 0, length: 0 };

/// The tested values of a key, in order, each with its slot.
pub struct Prefixes<'h>(Vec<(&'h [u8], u32)>);

impl<'h> Prefixes<'h> {
    pub fn new(mut tested: Vec<(&'h [u8], u32)>) -> Self {
        tested.sort_unstable();
        Self(tested)
    }

    pub fn bytes(&self, prefix: Prefix) -> &'h [u8] {
        self.0.get(prefix.first as usize).map_or(&[], |(value, _)| &value[..prefix.length as usize])
    }

    /// `prefix` and then `suffix`, with its slot if it is a whole tested value.
    pub fn extend(&self, prefix: Prefix, suffix: &[u8]) -> Option<(Prefix, Option<u32>)> {
        let (head, candidates) = (self.bytes(prefix), &self.0[prefix.first as usize..]);
        let skipped = candidates
            .partition_point(|(value, _)| value.strip_prefix(head).is_some_and(|tail| tail < suffix));
        let &(value, slot) = candidates.get(skipped)?;
        let rest = value.strip_prefix(head)?.strip_prefix(suffix)?;
        let extended =
            Prefix { first: prefix.first + skipped as u32, length: (value.len() - rest.len()) as u32 };
        Some((extended, rest.is_empty().then_some(slot)))
    }
}
