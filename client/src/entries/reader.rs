//! Reads a range page by page, from whichever server can serve it.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{Entry, Failure, GetRangeResponse, RangeRequest, Reason};
use tonic::Streaming;

use super::progress::Progress;
use crate::cluster::{Cluster, Peer, Routes};
use crate::retry::Retry;
use crate::trace::{RangeRecording, Recorder};
use crate::{Error, ErrorKind, Range};

pub(crate) struct Reader {
    cluster: Arc<Cluster>,
    namespace: Arc<str>,
    timeout: Duration,
    /// Until the first read, which starts the recording.
    recorder: Option<Recorder>,
    range: Range,
    /// All of the range. Its namespace id is 0 until that has been looked up.
    request: RangeRequest,
    /// The token of a range that is one snapshot of one shard.
    token: Option<u64>,
    progress: Progress,
    source: Option<(Arc<Peer>, Streaming<GetRangeResponse>)>,
    /// What the source has given beyond the last page.
    read_ahead: Option<Option<GetRangeResponse>>,
    recording: Option<RangeRecording>,
}

impl Reader {
    pub fn new(
        cluster: Arc<Cluster>,
        namespace: Arc<str>,
        timeout: Duration,
        recorder: Option<Recorder>,
        range: Range,
    ) -> Self {
        let (request, token, progress, source, read_ahead, recording) = Default::default();
        Self {
            cluster,
            namespace,
            timeout,
            recorder,
            range,
            request,
            token,
            progress,
            source,
            read_ahead,
            recording,
        }
    }

    /// At least one entry, or `None` at the end. Each call has the client's whole timeout.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        if let Some(recorder) = self.recorder.take() {
            self.recording = Some(recorder.range(&self.namespace, &self.range));
        }
        let page = self.read().await;
        if let Some(recording) = &mut self.recording {
            recording.page(&page, self.progress.one_snapshot);
        }
        page
    }

    async fn read(&mut self) -> Result<Option<Vec<Entry>>, Error> {
        let cluster = self.cluster.clone();
        let mut retry = Retry::new(&cluster, self.timeout);
        if self.request.namespace_id == 0 {
            let (namespace, cluster_id) = (self.namespace.to_string(), cluster.id.clone());
            self.request = RangeRequest { namespace, cluster_id, ..self.range.request()? };
            if self.request.in_format_1().is_none() {
                cluster.require_format_2("a range with bounds or in reverse", retry.deadline).await?;
            }
            self.resolve(&*cluster.routes_with(&self.namespace, retry.deadline).await?)?;
        }
        while self.source.is_some() || !self.is_full() {
            let (peer, page) = self.fetch(&mut retry).await;
            match page {
                Ok(Some(page)) => {
                    let entries = self.progress.advance(page.entries)?;
                    if !entries.is_empty() {
                        return Ok(Some(entries));
                    }
                }
                Ok(None) => return self.progress.finish().map(|()| None),
                Err(_) if self.is_full() => break,
                Err(failure) if failure.reason() == Reason::NoNamespace => {
                    self.resolve(&*cluster.fresh_routes(retry.deadline).await?)?;
                    retry.pause(&failure.message).await?;
                }
                Err(failure) => retry.recover(&peer, failure).await?,
            }
        }
        Ok(None)
    }

    fn resolve(&mut self, routes: &Routes) -> Result<(), Error> {
        let namespace = routes.namespace(&self.namespace)?;
        if namespace.id != self.request.namespace_id && self.progress.delivered() > 0 {
            let message = format!("namespace {:?} was dropped during the range", namespace.name);
            return Err(Error::new(ErrorKind::NoNamespace, message));
        }
        self.request.namespace_id = namespace.id;
        self.token = namespace.range_token(&self.request);
        self.progress.one_snapshot = self.token.is_some();
        Ok(())
    }

    /// One message, from the open stream or a new one. The stream is kept only if it gave one.
    async fn fetch(
        &mut self,
        retry: &mut Retry<'_>,
    ) -> (Arc<Peer>, Result<Option<GetRangeResponse>, Failure>) {
        let (peer, mut stream) = match self.source.take() {
            Some(source) => source,
            None => {
                let peer = self.cluster.routes().for_channel(self.token);
                let (rest, mut server) = (self.progress.resume(&self.request), KvClient::new(peer.channel()));
                let opened = async {
                    match rest.in_format_1() {
                        Some(rest) => server.get_range(rest).await,
                        None => server.read_range(rest).await,
                    }
                };
                match retry.attempt(&peer, opened).await {
                    Ok(response) => (peer, response.into_inner()),
                    Err(failure) => return (peer, Err(failure)),
                }
            }
        };
        let page = match self.read_ahead.take() {
            Some(page) => Ok(page),
            None => retry.attempt(&peer, stream.message()).await,
        };
        // Once a part of a snapshot is handed out, a break may fail the range. So a short one must have ended by then.
        if matches!(page, Ok(Some(_))) && self.progress.one_snapshot && self.progress.delivered() == 0 {
            match retry.attempt(&peer, stream.message()).await {
                Ok(next) => self.read_ahead = Some(next),
                Err(failure) => return (peer, Err(failure)),
            }
        }
        if let Ok(Some(_)) = page {
            self.source = Some((peer.clone(), stream));
        }
        (peer, page)
    }

    fn is_full(&self) -> bool {
        self.range.limit.is_some_and(|limit| self.progress.delivered() >= limit)
    }
}
