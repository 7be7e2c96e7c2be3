//! Plain HTTP, on a thread of its own, so that it answers whatever the rest of the server waits for.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use tower::ServiceExt;

use super::{exposition, metrics, page, readiness};
use crate::access::Guard;
use crate::{Error, Node};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A connection carries one request, and is closed after this long whatever it is doing.
const CONNECTION_LIFE: Duration = Duration::from_secs(5);
/// Drawing the page asks every server, so all its readers share one drawing for this long.
const PAGE_LIFE: Duration = Duration::from_millis(500);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const HEADERS: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'",
    ),
];

/// Serves until it is dropped.
pub struct Http {
    site: Arc<Site>,
    bound: SocketAddr,
    _running: DropGuard,
}

struct Site {
    control: Handle,
    server: OnceLock<(Arc<Node>, Arc<Guard>)>,
    page: Mutex<Option<(Instant, String)>>,
}

impl Http {
    /// Until it has a server to [`show`](Self::show), it is not ready. It is live while `control` runs.
    pub fn start(address: &str, control: Handle) -> Result<Self, Error> {
        let socket = crate::net::resolve("--http", address)?;
        let site = Arc::new(Site { control, server: OnceLock::new(), page: Mutex::default() });
        let stop = CancellationToken::new();
        let start = || -> io::Result<SocketAddr> {
            let listener = std::net::TcpListener::bind(socket)?;
            listener.set_nonblocking(true)?;
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let listener = {
                let _inside = runtime.enter();
                TcpListener::from_std(listener)?
            };
            let bound = listener.local_addr()?;
            let serving = stop.clone().run_until_cancelled_owned(accept(listener, routes(site.clone())));
            std::thread::Builder::new().name("disco-http".into()).spawn(move || runtime.block_on(serving))?;
            Ok(bound)
        };
        let bound =
            start().map_err(|error| Error::Refused(format!("cannot listen on --http {address}: {error}")))?;
        Ok(Self { site, bound, _running: stop.drop_guard() })
    }

    pub fn show(&self, node: &Arc<Node>, guard: &Arc<Guard>) {
        let address = match node.settings.address.rsplit_once(':') {
            Some((host, _)) if self.bound.ip().is_unspecified() => format!("{host}:{}", self.bound.port()),
            _ => self.bound.to_string(),
        };
        tracing::info!("the status page is at http://{address}/");
        node.http_address.get_or_init(|| address);
        self.site.server.get_or_init(|| (node.clone(), guard.clone()));
    }
}

/// Serves only `/metrics`, within the same limits, for a process that is not a server.
pub async fn serve_metrics(listener: TcpListener, text: impl Fn() -> String + Clone + Send + Sync + 'static) {
    let scrape =
        move || std::future::ready((HEADERS, [(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], text()));
    accept(listener, Router::new().route("/metrics", get(scrape))).await
}

async fn accept(listener: TcpListener, routes: Router) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((connection, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let routes = routes.clone();
        let exchange = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(
                TokioIo::new(connection),
                service_fn(move |request| routes.clone().oneshot(request)),
            );
        tokio::spawn(async move { drop((timeout(CONNECTION_LIFE, exchange).await, place)) });
    }
}

fn routes(site: Arc<Site>) -> Router {
    let script = async || ([(header::CONTENT_TYPE, "text/javascript")], page::SCRIPT);
    Router::new()
        .route("/", get(status_page))
        .route("/refresh.js", get(script))
        .route("/metrics", get(scrape))
        .route("/ready", get(ready))
        .route("/live", get(live))
        .fallback(async || (StatusCode::NOT_FOUND, "there are /, /metrics, /ready and /live\n"))
        .layer(axum::middleware::map_response(async |response: Response| (HEADERS, response)))
        .with_state(site)
}

type Answer<T> = Result<T, (StatusCode, String)>;

fn unavailable(why: &str) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n"))
}

impl Site {
    fn server(&self) -> Answer<&(Arc<Node>, Arc<Guard>)> {
        self.server
            .get()
            .ok_or_else(|| unavailable("it is starting, and waits for the coordinator or a disk"))
    }

    fn node(&self) -> Answer<&Arc<Node>> {
        self.server().map(|(node, _)| node)
    }
}

async fn status_page(State(site): State<Arc<Site>>) -> Answer<Html<String>> {
    let (node, mut last) = (site.node()?, site.page.lock().await);
    if let Some((_, page)) = last.as_ref().filter(|(drawn, _)| drawn.elapsed() < PAGE_LIFE) {
        return Ok(Html(page.clone()));
    }
    let page = page::draw(node).await;
    *last = Some((Instant::now(), page.clone()));
    Ok(Html(page))
}

async fn scrape(State(site): State<Arc<Site>>) -> Answer<impl IntoResponse> {
    let (node, guard) = site.server()?;
    Ok(([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], metrics::scrape(node, guard)))
}

async fn ready(State(site): State<Arc<Site>>) -> Answer<&'static str> {
    site.node()?.readiness().map(|()| "ready\n").map_err(|why| unavailable(&why))
}

async fn live(State(site): State<Arc<Site>>) -> Answer<&'static str> {
    let is_live = readiness::is_live(&site.control).await;
    is_live.then_some("live\n").ok_or_else(|| unavailable("its control thread is stuck"))
}
