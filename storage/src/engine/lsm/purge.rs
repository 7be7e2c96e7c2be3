//! Leaves the keys of dropped namespaces out of compactions.

use std::collections::BTreeSet;

use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};

use crate::keys;

#[derive(Default)]
pub struct DroppedNamespaces(std::sync::Mutex<BTreeSet<u32>>);

impl DroppedNamespaces {
    pub fn replace(&self, ids: &BTreeSet<u32>) {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone_from(ids);
    }
}

impl Factory for DroppedNamespaces {
    fn name(&self) -> &str {
        "dropped namespaces"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Purge(self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone()))
    }
}

struct Purge(BTreeSet<u32>);

impl CompactionFilter for Purge {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        let dropped = keys::namespace_of(item.key()).is_some_and(|id| self.0.contains(&id));
        Ok(if dropped { Verdict::Destroy } else { Verdict::Keep })
    }
}
