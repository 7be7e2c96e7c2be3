//! What one token or certificate may do.

use std::collections::BTreeMap;

use disco_proto::validate;

/// Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Read,
    Write,
    Admin,
}

impl Right {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Rights {
    /// The caller is a server of this cluster.
    pub is_member: bool,
    pub everywhere: Option<Right>,
    by_name: BTreeMap<String, Right>,
    /// The namespace that was granted first, `*` aside.
    pub first: Option<String>,
}

impl Rights {
    pub fn all(is_member: bool) -> Self {
        Self { is_member, everywhere: Some(Right::Admin), ..Self::default() }
    }

    /// Adds `<right>:<namespace>`. The error does not quote it, since it may be a token out of place.
    pub fn grant(&mut self, word: &str) -> Result<(), &'static str> {
        let (right, namespace) = word.split_once(':').ok_or("is not of the form right:namespace")?;
        let right = [Right::Read, Right::Write, Right::Admin]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(right))
            .ok_or("does not start with read:, write: or admin:")?;
        if namespace == "*" {
            self.everywhere = self.everywhere.max(Some(right));
            return Ok(());
        }
        validate::namespace_name(namespace).map_err(|_| "does not end with a namespace's name or *")?;
        self.first.get_or_insert_with(|| namespace.to_owned());
        let held = self.by_name.entry(namespace.to_owned()).or_insert(right);
        *held = right.max(*held);
        Ok(())
    }

    pub fn names(&self, namespace: &str) -> bool {
        self.by_name.contains_key(namespace)
    }

    pub fn on(&self, namespace: &str) -> Option<Right> {
        self.everywhere.max(self.by_name.get(namespace).copied())
    }
}
