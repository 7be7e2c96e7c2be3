//! Stores a directory tree under its paths, reads it back by prefix, and compares every byte.
//!
//! ```text
//! cargo run --release --example store_tree -- ~/.cargo/registry/src [NAMESPACE]
//! ```
//!
//! It uses the cluster in `DISCO_ENDPOINTS`, or that of `disco dev`. Kill a server while it runs: no call fails.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;
use std::{env, io};

use disco_client::{Client, MAX_VALUE_BYTES, Mode, NamespaceOptions, Range};
use futures::stream::{self, StreamExt, TryStreamExt};

/// Paths that agree in this many bytes share a shard, so a directory with a longer path is read as one snapshot.
const PREFIX_LEN: u32 = 24;
/// The client batches concurrent calls, and a server syncs them together.
const PUTS_IN_FLIGHT: usize = 64;

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// As much of a file as fits in one value.
struct Chunk {
    file: PathBuf,
    offset: u64,
    length: usize,
}

impl Chunk {
    fn read(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.length];
        let read = || File::open(&self.file)?.read_exact_at(&mut bytes, self.offset);
        tokio::task::block_in_place(read).map_err(naming(&self.file))?;
        Ok(bytes)
    }
}

fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

/// The regular files of a tree. A key is a path, a zero byte (which no path holds) and a chunk number.
#[derive(Default)]
pub struct Tree {
    chunks: BTreeMap<Vec<u8>, Chunk>,
    pub files: usize,
    pub bytes: u64,
}

impl Tree {
    pub fn scan(root: &Path) -> io::Result<Self> {
        let (mut tree, mut directories) = (Self::default(), vec![(root.to_owned(), PathBuf::new())]);
        while let Some((directory, relative)) = directories.pop() {
            for entry in fs::read_dir(&directory).map_err(naming(&directory))? {
                let entry = entry.map_err(naming(&directory))?;
                let (path, relative) = (entry.path(), relative.join(entry.file_name()));
                let metadata = entry.metadata().map_err(naming(&path))?;
                if metadata.is_dir() {
                    directories.push((path, relative));
                } else if metadata.is_file() {
                    tree.add(&path, &relative, metadata.len());
                }
            }
        }
        Ok(tree)
    }

    fn add(&mut self, file: &Path, relative: &Path, size: u64) {
        self.files += 1;
        self.bytes += size;
        // An empty file has one empty chunk.
        for (number, offset) in (0..size.max(1)).step_by(MAX_VALUE_BYTES).enumerate() {
            let key = [relative.as_os_str().as_bytes(), format!("\0{number:08}").as_bytes()].concat();
            let length = (size - offset).min(MAX_VALUE_BYTES as u64) as usize;
            self.chunks.insert(key, Chunk { file: file.to_owned(), offset, length });
        }
    }

    /// Stores the tree in a new namespace, and tells `progress` how many chunks are done.
    pub async fn store(
        &self,
        client: &Client,
        namespace: &str,
        mut progress: impl FnMut(usize),
    ) -> Result<Client, Failure> {
        let client = client
            .create_namespace(namespace, NamespaceOptions::new(Mode::Locality).prefix_len(PREFIX_LEN))
            .await?;
        {
            let put = async |(key, chunk): (&Vec<u8>, &Chunk)| {
                Ok::<_, Failure>(client.put(key, chunk.read()?).await?)
            };
            let mut puts = stream::iter(&self.chunks).map(put).buffer_unordered(PUTS_IN_FLIGHT);
            let mut done = 0;
            while puts.try_next().await?.is_some() {
                done += 1;
                progress(done);
            }
        }
        Ok(client)
    }

    /// Reads one range for each name at the top of the tree, and fails at the first difference.
    pub async fn compare(&self, client: &Client) -> Result<(), Failure> {
        let prefixes: BTreeSet<_> = self
            .chunks
            .keys()
            .flat_map(|key| key.split_inclusive(|byte| b"/\0".contains(byte)).next())
            .collect();
        let mut expected = self.chunks.iter();
        for prefix in prefixes {
            let mut entries = client.get_range(Range::prefix(prefix));
            while let Some(entry) = entries.next_entry().await? {
                match expected.next() {
                    Some((key, chunk)) if entry.key == key && entry.value == chunk.read()? => {}
                    Some((_, chunk)) => {
                        return Err(format!("{:?} differs from what is stored", chunk.file).into());
                    }
                    None => return Err(format!("{:?} is stored, and is not in the tree", entry.key).into()),
                }
            }
        }
        expected.next().map_or(Ok(()), |(_, chunk)| Err(format!("{:?} is not stored", chunk.file).into()))
    }
}

async fn run() -> Result<(), Failure> {
    let mut arguments = env::args_os().skip(1);
    let root = arguments.next().ok_or("usage: store_tree DIRECTORY [NAMESPACE]")?;
    let namespace = arguments.next().unwrap_or_else(|| "tree".into());
    let tree = Tree::scan(root.as_ref())?;
    let client = Client::connect(env::var("DISCO_ENDPOINTS").as_deref().unwrap_or("127.0.0.1:7400")).await?;

    let start = Instant::now();
    let client = tree.store(&client, &namespace.to_string_lossy(), drop).await?;
    println!("stored {} files of {} bytes in {:.1?}", tree.files, tree.bytes, start.elapsed());

    let start = Instant::now();
    tree.compare(&client).await?;
    println!("read them back in {:.1?}: every byte is equal", start.elapsed());
    Ok(())
}

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("store_tree: {error}");
            ExitCode::FAILURE
        }
    }
}
