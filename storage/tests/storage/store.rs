//! Both kinds of shared storage, so that one test runs on each (I19).

use bytes::Bytes;
use disco_storage::identity::Marker;
use disco_storage::mount::{Bucket, Mount};
use disco_testbed::cluster::Store;
use disco_testbed::s3;
use tempfile::TempDir;

/// Laid out for a cluster of one shard.
pub struct Shared {
    pub mount: Mount,
    bucket: Option<(s3::Proxy, s3::Server)>,
}

impl Shared {
    pub async fn new(store: Store, root: &TempDir) -> Self {
        let shared = match store {
            Store::Mount => Self { mount: Mount::directory(&root.path().join("mount")), bucket: None },
            Store::Bucket => {
                let server = s3::Server::start().await.unwrap();
                let proxy = server.proxy().unwrap();
                let bucket = Bucket::with_variables(server.url("é a+b%20").parse().unwrap(), proxy.env());
                Self { mount: Mount::bucket(bucket.unwrap()), bucket: Some((proxy, server)) }
            }
        };
        Marker::new("test").format(&shared.mount.objects, 1).await.unwrap();
        shared
    }

    pub fn proxy(&self) -> &s3::Proxy {
        &self.bucket.as_ref().expect("only a bucket has one").0
    }

    pub async fn read(&self, path: &str) -> Bytes {
        self.mount.objects.read_whole(path, 1 << 30).await.unwrap()
    }

    pub async fn replace(&self, path: &str, data: impl Into<Bytes>) {
        self.mount.objects.remove(path).await.unwrap();
        self.mount.objects.put(path, data.into()).await.unwrap();
    }

    /// A negative `byte` counts from the end.
    pub async fn flip_bit(&self, path: &str, byte: isize) {
        let mut data = self.read(path).await.to_vec();
        let index = byte.rem_euclid(data.len() as isize) as usize;
        data[index] ^= 0x10;
        self.replace(path, data).await;
    }
}

macro_rules! on_both_stores {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test]
            async fn directory() {
                super::$test(super::Store::Mount).await
            }

            #[tokio::test]
            #[ignore = "needs minio or s3s-fs"]
            async fn bucket() {
                super::$test(super::Store::Bucket).await
            }
        }
    )+};
}
pub(crate) use on_both_stores;
