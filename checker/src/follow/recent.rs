//! A map that forgets what was used longest ago, to stay within its memory.

use hashbrown::HashMap;

/// Two generations. The older is dropped when the newer fills half of the memory.
pub struct Recent<V> {
    newer: HashMap<Vec<u8>, (V, usize)>,
    older: HashMap<Vec<u8>, (V, usize)>,
    bytes: usize,
    memory: usize,
    pub has_forgotten: bool,
}

impl<V> Recent<V> {
    pub fn new(memory: usize) -> Self {
        Self { newer: HashMap::new(), older: HashMap::new(), bytes: 0, memory, has_forgotten: false }
    }

    pub fn take(&mut self, name: &[u8]) -> Option<V> {
        let newer = self.newer.remove(name).inspect(|(_, bytes)| self.bytes -= bytes);
        newer.or_else(|| self.older.remove(name)).map(|(value, _)| value)
    }

    /// `bytes` are those that the value holds elsewhere.
    pub fn put(&mut self, name: Vec<u8>, value: V, bytes: usize) {
        let bytes = bytes + name.len() + 2 * size_of::<(Vec<u8>, V, usize)>();
        if self.bytes + bytes > self.memory / 2 && self.bytes > 0 {
            self.has_forgotten |= !self.older.is_empty();
            (self.older, self.bytes) = (std::mem::take(&mut self.newer), 0);
        }
        self.bytes += bytes;
        self.newer.insert(name, (value, bytes));
    }
}
