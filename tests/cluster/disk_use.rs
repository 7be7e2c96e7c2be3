//! Logs are trimmed, and tables compacted and collected, as fast as writes come.

use disco_client::Client;
use futures::{StreamExt, stream};

use crate::files::bytes_in;
use crate::harness::{self, Backend};
use crate::sealed::{seal, unseal};

on_both_backends!(stays_level_under_endless_overwrites);

const KEYS: usize = 64;
const VALUE_BYTES: usize = 32 << 10;
const ROUNDS: u64 = 150;

async fn stays_level_under_endless_overwrites(backend: Backend) {
    let plan =
        harness::plan(backend).servers(2).init_args(&["--shards", "4"]).serve_args(&["--memory", "16MiB"]);
    let cluster = harness::start(plan).await;
    let client = Client::builder().endpoints(cluster.endpoints()).connect().await.unwrap();
    let keys: Vec<_> = (0..KEYS).map(|index| format!("key-{index}")).collect();

    let (mut shared, mut local) = (Vec::new(), Vec::new());
    for round in 0..ROUNDS {
        let put = async |key: &String| {
            client.put(key, seal(key, round, VALUE_BYTES)).await.unwrap();
        };
        stream::iter(&keys).for_each_concurrent(16, put).await;
        shared.push(bytes_in(&cluster.shared_dir()));
        local.push(bytes_in(&cluster.local_dir(0)) + bytes_in(&cluster.local_dir(1)));
    }

    // If even a tenth of what is written stayed, the last third would stand this much above the middle one.
    let third = ROUNDS as usize / 3;
    let leak = (third * KEYS * VALUE_BYTES / 10) as u64;
    for (disk, sizes) in [("the mount", shared), ("the local disks", local)] {
        let means: Vec<u64> =
            sizes.chunks(third).map(|sizes| sizes.iter().sum::<u64>() / third as u64).collect();
        println!("mean bytes on {disk}, by thirds of the run: {means:?}");
        assert!(means[1] > 0 && means[2] < means[1] + leak, "use of {disk} grows: {sizes:?}");
    }
    for key in &keys {
        assert_eq!(unseal(key, &client.get(key).await.unwrap().unwrap().value, VALUE_BYTES), ROUNDS - 1);
    }
}
