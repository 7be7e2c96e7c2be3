//! Creating, changing and dropping namespaces.

use disco_coordinator::backend::{Error, Op};
use disco_coordinator::records::{self, Namespaces, Singleton};
use disco_proto::limits::MAX_NAMESPACES;
use disco_proto::timing::RETRY;
use disco_proto::v1::{
    CreateNamespaceRequest, DropNamespaceRequest, Failure, Mode, Namespace, Reason, SetNamespaceRequest,
};
use disco_proto::{DEFAULT_NAMESPACE, validate};
use disco_storage::keys;
use tokio::time::{Instant, sleep, timeout_at};

use super::Admin;
use crate::cluster::no_namespace;
use crate::router::RouteSnapshot;

impl Admin {
    pub async fn create_namespace(
        &self,
        request: CreateNamespaceRequest,
        deadline: Instant,
    ) -> Result<Namespace, Failure> {
        self.cluster.routing.get().check_cluster(&request.cluster_id)?;
        let wanted = validate::new_namespace(&request)?;
        if wanted.mode() == Mode::Delimiter {
            RouteSnapshot::of(&self.member).require_format_2("a delimiter")?;
        }
        if wanted.mode() == Mode::Etcd {
            RouteSnapshot::of(&self.member).require_format_2("the mode etcd")?;
        }
        if wanted.history_ms > 0 {
            RouteSnapshot::of(&self.member).require_format_2("a history")?;
        }
        let nonce = if request.nonce == 0 { self.nonces.lock().u64(1..) } else { request.nonce };
        let create = |namespaces: &mut Namespaces| {
            let name = &wanted.name;
            match namespaces.named(name) {
                Some(ours) if ours.nonce == nonce => {}
                Some(other) if other.dropping_since.is_some() => {
                    return Err(Failure::unavailable(format!("a namespace {name:?} is still being dropped")));
                }
                Some(other) if other.creating => {
                    return Err(Failure::unavailable(format!("a namespace {name:?} is still being created")));
                }
                Some(_) => {
                    return Err(Failure::new(
                        Reason::NamespaceExists,
                        format!("the namespace {name:?} already exists"),
                    ));
                }
                None if namespaces.list.len() >= MAX_NAMESPACES || namespaces.next_id >= keys::SHADOW => {
                    return Err(Failure::invalid(format!(
                        "the cluster is at its limit of {MAX_NAMESPACES} namespaces"
                    )));
                }
                None => namespaces.add(&wanted, nonce),
            }
            Ok((namespaces.named(name).map(Namespace::from).unwrap_or_default(), namespaces.generation))
        };
        by(deadline, self.settle(create)).await
    }

    pub async fn set_namespace(
        &self,
        request: SetNamespaceRequest,
        deadline: Instant,
    ) -> Result<Namespace, Failure> {
        self.cluster.routing.get().check_cluster(&request.cluster_id)?;
        validate::namespace_name(&request.name)?;
        request.history_ms.map_or(Ok(()), validate::history)?;
        RouteSnapshot::of(&self.member).require_format_2("a history")?;
        let set = |namespaces: &mut Namespaces| {
            let mut served =
                namespaces.list.iter_mut().filter(|it| !it.creating && it.dropping_since.is_none());
            let namespace =
                served.find(|it| it.name == request.name).ok_or_else(|| no_namespace(&request.name))?;
            if let Some(history_ms) = request.history_ms.filter(|&ms| ms != namespace.history_ms) {
                (namespace.history_ms, namespace.changing) = (history_ms, true);
                namespaces.generation += 1;
            }
            Ok((Namespace::from(&*namespace), namespaces.generation))
        };
        by(deadline, self.settle(set)).await
    }

    /// `change` returns a namespace and the generation that has it. This waits until the mount and every server do.
    async fn settle(
        &self,
        change: impl FnMut(&mut Namespaces) -> Result<(Namespace, u64), Failure>,
    ) -> Result<Namespace, Failure> {
        let (changed, generation) = self.change_namespaces(change).await?;
        let is_saved = |namespaces: &Namespaces| {
            let is_waiting =
                namespaces.list.iter().any(|it| it.id == changed.id && (it.creating || it.changing));
            namespaces.generation >= generation && !is_waiting
        };
        let saved = self.cluster.view.wait_for(|view| is_saved(&view.namespaces.record)).await;
        self.cluster.view.wait_for(|view| view.all_have_seen(saved.namespaces.record.generation)).await;
        Ok(changed)
    }

    pub async fn drop_namespace(
        &self,
        request: DropNamespaceRequest,
        deadline: Instant,
    ) -> Result<(), Failure> {
        self.cluster.routing.get().check_cluster(&request.cluster_id)?;
        validate::namespace_name(&request.name)?;
        if request.name == DEFAULT_NAMESPACE {
            return Err(Failure::invalid("the namespace `default` cannot be dropped"));
        }
        // Fixed at the first sight of the name, so that a repeat never drops a later namespace of that name.
        let mut id = request.id;
        let mark = |namespaces: &mut Namespaces| {
            if id != 0 && namespaces.is_dropped(id) {
                return Ok(id);
            }
            let mut named = namespaces.list.iter_mut().filter(|namespace| namespace.name == request.name);
            match named.find(|namespace| id == 0 || namespace.id == id) {
                Some(namespace) => {
                    id = namespace.id;
                    if namespace.dropping_since.is_none() {
                        namespaces.generation += 1;
                        namespace.dropping_since = Some(namespaces.generation);
                    }
                    Ok(id)
                }
                None => Err(no_namespace(&request.name)),
            }
        };
        by(deadline, async {
            let id = self.change_namespaces(mark).await?;
            self.cluster.view.wait_for(|view| view.namespaces.record.is_dropped(id)).await;
            Ok(())
        })
        .await
    }

    /// Applies `change` by compare-and-set. Even a refusal is checked, since it may rest on a stale read.
    async fn change_namespaces<T>(
        &self,
        mut change: impl FnMut(&mut Namespaces) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let key = Namespaces::key();
        loop {
            if let Ok(membership) = self.member.incarnation().map(|it| it.membership.clone())
                && let Ok(Some(found)) = records::read::<Namespaces>(&*membership.coordinator, &key).await
            {
                let mut changed = found.record.clone();
                let result = change(&mut changed);
                let op = if changed == found.record {
                    Op::Check(key.clone(), found.revision)
                } else {
                    changed.set(found.revision)
                };
                match membership.commit([op]).await {
                    Ok(()) => return result,
                    Err(Error::Refused(why)) => return Err(Failure::invalid(why)),
                    Err(Error::Conflict | Error::NoAnswer(_) | Error::Damaged(_)) => {}
                }
            }
            sleep(RETRY).await;
        }
    }
}

pub(super) async fn by<T>(
    deadline: Instant,
    change: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let late = "not every server confirmed the change in time; it may still take effect";
    timeout_at(deadline, change).await.unwrap_or_else(|_| Err(Failure::unknown(late)))
}
