//! Where each incarnation listens, kept on the mount so that `recover` can look for servers with no coordinator.

use disco_proto::ids::{Format, IncarnationId};
use serde::{Deserialize, Serialize};

use crate::mount::Objects;
use crate::{Error, Result, layout, sealed};

#[derive(Serialize, Deserialize)]
struct Address {
    address: String,
}

pub async fn announce(mount: &Objects, id: IncarnationId, address: &str) -> Result<()> {
    let content = sealed::encode(Format::FIRST, &Address { address: address.to_owned() });
    mount.put_into(layout::SERVERS, &layout::server(id), content).await
}

pub async fn address_of(mount: &Objects, id: IncarnationId) -> Result<String> {
    sealed::read(mount, &layout::server(id)).await.map(|Address { address }| address)
}

/// Every incarnation that may still be a member, and some that are not.
pub async fn list(mount: &Objects) -> Result<Vec<(IncarnationId, String)>> {
    let mut found = Vec::new();
    for id in mount.names(layout::SERVERS).await?.iter().filter_map(|name| layout::parse_server(name)) {
        match address_of(mount, id).await {
            Ok(address) => found.push((id, address)),
            // As a rule torn, before its incarnation served. `verify` names any other.
            Err(Error::Damaged { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mount::Mount;

    #[tokio::test]
    async fn a_file_of_format_1_is_read_and_a_torn_one_is_not() {
        let (dir, stored) = (
            tempfile::tempdir().unwrap(),
            "{\"address\":\"127.0.0.1:43091\",\"format\":1}\ne75bec534b92d1f1\n",
        );
        std::fs::create_dir(dir.path().join(layout::SERVERS)).unwrap();
        for (id, content) in [(1, stored), (2, &stored[..20])] {
            std::fs::write(dir.path().join(layout::server(IncarnationId(id))), content).unwrap();
        }
        let found = list(&Mount::directory(dir.path()).objects).await.unwrap();
        assert_eq!(found, [(IncarnationId(1), "127.0.0.1:43091".to_owned())]);
    }
}
