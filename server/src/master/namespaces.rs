//! Puts each change of the namespaces, and an upgrade, on the mount, and only then lets it take effect.

use disco_catalog::Catalog;
use disco_coordinator::View;
use disco_coordinator::backend::Revision;
use disco_coordinator::records::{Namespaces, Singleton};
use disco_proto::timing::{MASTER_PERIOD, SLOW_RETRY};
use tokio::time::{sleep, timeout};

use super::{Candidate, commit};

pub async fn settle(candidate: &Candidate, term: Revision) {
    let (cluster, mount) = (&candidate.cluster, &candidate.storage.mount.objects);
    // Seeded by this term, so that no two attempts of any masters name a file alike (I7).
    let mut tags = fastrand::Rng::with_seed(candidate.membership.id.0 ^ term.0 as u64);
    let found = Catalog::read(mount, &cluster.config.cluster_id).await.ok();
    // The last master may have written a change that is not settled, and died before syncing it.
    let mut saved = found
        .map(|(catalog, _)| catalog.namespaces)
        .filter(|found| is_same(found, &cluster.view.get().namespaces.record));
    let mut checked = None;
    loop {
        let (view, changed) = cluster.view.observe();
        if checked != Some(view.namespaces.revision) {
            let catalog = Catalog::new(&cluster.config, view.namespaces.record.settled());
            if !saved.as_ref().is_some_and(|saved| is_same(saved, &catalog.namespaces)) {
                if let Err(error) = catalog.save(mount, tags.u64(1..)).await {
                    tracing::warn!("namespaces cannot be created or dropped for now: {error}");
                    sleep(SLOW_RETRY).await;
                    continue;
                }
                saved = Some(catalog.namespaces);
            }
            if let Some(saved) = &saved
                && let Err(error) = Catalog::remove_before(mount, saved.generation).await
            {
                tracing::warn!("old catalogs stay for now: {error}");
            }
            checked = Some(view.namespaces.revision);
        }
        match next_step(&view) {
            Some(namespaces) => {
                commit(candidate, term, vec![namespaces.set(view.namespaces.revision)]).await;
                let _ = timeout(MASTER_PERIOD.0, changed).await;
            }
            None => changed.await,
        }
    }
}

fn is_same(a: &Namespaces, b: &Namespaces) -> bool {
    (a.format, a.upgrading, a.next_id) == (b.format, b.upgrading, b.next_id) && a.list == b.list
}

/// Lets new namespaces and features be served, and frees the names of those that no member serves any more.
fn next_step(view: &View) -> Option<Namespaces> {
    let confirmed = |since: Option<u64>| since.is_some_and(|generation| view.all_have_seen(generation));
    let current = &view.namespaces.record;
    let is_ready = current
        .list
        .iter()
        .any(|namespace| namespace.creating || namespace.changing || confirmed(namespace.dropping_since));
    let mut next =
        (is_ready || current.upgrading).then(|| Namespaces { upgrading: false, ..current.clone() })?;
    next.list.retain(|namespace| !confirmed(namespace.dropping_since));
    next.list.iter_mut().for_each(|namespace| (namespace.creating, namespace.changing) = (false, false));
    next.generation += 1;
    Some(next)
}
