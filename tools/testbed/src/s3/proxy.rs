//! An HTTP proxy before the S3 server, which counts requests and adds faults.
//!
//! Each connection has a thread. A thread's sleep is exact to a tenth of a millisecond, where a runtime's timer adds a
//! whole one, and a test that blocks its runtime cannot stall the store.

use std::io;
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::account::Account;
use super::fault::CONDITIONS;
use super::http::{Connection, Reply, Request};
use super::listing::{self, Listings};
use super::{Call, Fault, Injection, Rule, Usage};

/// Further ones are closed at once. A held request counts as one.
const MAX_CONNECTIONS: usize = 2048;
/// Well below the time after which the store closes an idle connection.
const MAX_IDLE: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(10);

/// It passes a request on with its client's signature, unless a fault changes it. Closes its port when dropped.
pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

struct Shared {
    store: SocketAddr,
    account: Account,
    latency: Mutex<Duration>,
    injections: Mutex<Vec<Injection>>,
    listings: Mutex<Listings>,
    usage: Mutex<Usage>,
    is_closed: AtomicBool,
}

impl Proxy {
    pub(super) fn start(store: SocketAddr, account: Account) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let shared = Arc::new(Shared {
            store,
            account,
            latency: Mutex::default(),
            injections: Mutex::default(),
            listings: Mutex::default(),
            usage: Mutex::default(),
            is_closed: AtomicBool::new(false),
        });
        let proxy = Self { address: listener.local_addr()?, shared: shared.clone() };
        thread::Builder::new().name("s3-proxy".into()).spawn(move || accept(&listener, &shared))?;
        Ok(proxy)
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// As [`Server::env`](super::Server::env), but through this proxy.
    pub fn env(&self) -> Vec<(String, String)> {
        self.shared.account.env(&self.endpoint())
    }

    /// Adds this to every request. Healing leaves it.
    pub fn set_latency(&self, latency: Duration) {
        *self.shared.latency.lock() = latency;
    }

    /// Takes a [`Fault`] or a [`Rule`]. Several may befall one request, in the order in which they were injected.
    pub fn inject(&self, rule: impl Into<Rule>) -> Injection {
        let (injection, mut injections) = (Injection::new(rule.into()), self.shared.injections.lock());
        injections.retain(|earlier| !earlier.is_over());
        injections.push(injection.clone());
        injection
    }

    /// Ends every injection.
    pub fn heal(&self) {
        self.shared.injections.lock().drain(..).for_each(|injection| injection.end());
    }

    pub fn usage(&self) -> Usage {
        *self.shared.usage.lock()
    }

    /// A client with the server's keys, that goes through this proxy.
    pub fn client(&self) -> super::Client {
        super::Client::new(self.address, self.shared.account.clone())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, Ordering::SeqCst);
        self.heal();
        // Wakes the thread that accepts.
        TcpStream::connect(self.address).ok();
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    for client in listener.incoming().take_while(|_| !shared.is_closed.load(Ordering::SeqCst)) {
        match client {
            Ok(client) if Arc::strong_count(shared) < MAX_CONNECTIONS => {
                shared.usage.lock().connections += 1;
                let relay = Relay { shared: shared.clone(), to_store: None };
                thread::Builder::new().spawn(move || relay.serve(client)).ok();
            }
            Ok(_) => {}
            Err(_) => sleep(ACCEPT_RETRY),
        }
    }
}

/// Serves one client's connection.
struct Relay {
    shared: Arc<Shared>,
    /// And when it was last used.
    to_store: Option<(Connection, Instant)>,
}

impl Relay {
    fn serve(mut self, client: TcpStream) -> io::Result<()> {
        let mut client = Connection::new(client)?;
        loop {
            let request = client.read_request()?;
            let (call, is_head) = (Call::of(&request), request.method == "HEAD");
            self.shared.usage.lock().count(call, request.body.len());
            let latency = *self.shared.latency.lock();
            sleep(latency);
            let mut struck = Vec::new();
            let mut reply = self.answer(call, request, &client, &mut struck)?;
            let mut is_cut = false;
            for fault in struck {
                match fault {
                    Fault::SlowReply(delay) => sleep(delay),
                    Fault::LateError => reply = fault.error().unwrap_or(reply),
                    Fault::LostReply | Fault::LateWrite => return Ok(()),
                    Fault::ShortBody => is_cut = true,
                    _ => {}
                }
            }
            reply.body.truncate(if is_head { 0 } else { reply.body.len() / if is_cut { 2 } else { 1 } });
            self.shared.usage.lock().bytes_down += reply.body.len() as u64;
            client.send_reply(&reply)?;
            if is_cut {
                return Ok(());
            }
        }
    }

    /// Does what comes before the store's answer, and notes in `struck` each fault that befalls the request.
    fn answer(
        &mut self,
        call: Call,
        mut request: Request,
        client: &Connection,
        struck: &mut Vec<Fault>,
    ) -> io::Result<Reply> {
        let (injections, mut unordered) = (self.shared.injections.lock().clone(), None);
        for injection in injections {
            if !injection.strikes(call, &request) {
                continue;
            }
            let fault = injection.fault();
            self.shared.usage.lock().faulted += u64::from(struck.is_empty());
            struck.push(fault);
            match fault {
                Fault::Cut => return Err(io::ErrorKind::ConnectionAborted.into()),
                Fault::Hang => injection.hold(),
                Fault::LateWrite => {
                    client.socket().shutdown(Shutdown::Both).ok();
                    injection.hold();
                }
                Fault::SlowRequest(delay) => sleep(delay),
                Fault::IgnoreConditions => {
                    CONDITIONS.iter().for_each(|name| request.headers.remove(name));
                    self.shared.account.sign(&mut request);
                }
                Fault::ShortPages(longest) => {
                    request.set_parameter("max-keys", &longest.max(1).to_string());
                    self.shared.account.sign(&mut request);
                }
                Fault::UnorderedPages(longest) => unordered = Some((longest, injection.rng())),
                Fault::LateError => {}
                _ => {
                    if let Some(error) = fault.error() {
                        return Ok(error);
                    }
                }
            }
        }
        if let Some((longest, rng)) = unordered {
            let whole = listing::read_whole(request, |request| {
                self.shared.account.sign(request);
                self.call_store(request)
            });
            let begin = |entries| self.shared.listings.lock().begin(entries, longest, rng);
            return Ok(whole?.map_or_else(|refusal| refusal, begin));
        }
        let page = self.shared.listings.lock().resume(&request);
        page.map_or_else(|| self.call_store(&request), Ok)
    }

    fn call_store(&mut self, request: &Request) -> io::Result<Reply> {
        if self.shared.is_closed.load(Ordering::SeqCst) {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let mut connection = match self.to_store.take() {
            Some((connection, used)) if used.elapsed() < MAX_IDLE => connection,
            _ => Connection::open(self.shared.store)?,
        };
        let reply = connection.call(request)?;
        if reply.headers.get("connection") != Some("close") {
            self.to_store = Some((connection, Instant::now()));
        }
        Ok(reply)
    }
}
