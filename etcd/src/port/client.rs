//! Sends a caller's commands to its namespace, and reads the answers.

use std::sync::Arc;

use bytes::Bytes;
use disco_proto::timing::DEFAULT_DEADLINE;
use prost::Message;
use tokio::time::Instant;
use tonic::Status;

use super::{Sharing, Store};
use crate::error::{malformed, status_of};
use crate::messages::commands::command::Kind;
use crate::messages::commands::{Answer, Error};
use crate::messages::{Empty, HeaderResponse, ResponseHeader};

#[derive(Clone)]
pub struct Client {
    pub(super) store: Arc<dyn Store>,
}

pub(super) fn decode<T: Message + Default>(encoded: Bytes) -> Result<T, Status> {
    T::decode(encoded).map_err(malformed)
}

impl Client {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store }
    }

    pub async fn execute(&self, command: Kind, deadline: Instant) -> Result<Answer, Status> {
        let sharing = if let Kind::Poll(poll) = &command { poll.sharing() } else { Sharing::Never };
        let answer: Answer =
            decode(self.store.execute(command.into_call(), sharing, deadline).await.map_err(status_of)?)?;
        if answer.error == Error::None as i32 { Ok(answer) } else { Err(answer.error().into()) }
    }

    /// With the usual deadline.
    pub(super) async fn ask(&self, command: Kind) -> Result<Answer, Status> {
        self.execute(command, Instant::now() + DEFAULT_DEADLINE).await
    }

    pub(super) async fn ask_for<T: Message + Default>(
        &self,
        command: Kind,
    ) -> Result<(T, ResponseHeader), Status> {
        let answer = self.ask(command).await?;
        Ok((decode(answer.response.clone())?, self.header(&answer)))
    }

    pub(super) async fn head(&self) -> Result<ResponseHeader, Status> {
        Ok(self.header(&self.ask(Kind::Head(Empty {})).await?))
    }

    pub(super) fn header(&self, answer: &Answer) -> ResponseHeader {
        let (cluster_id, member_id) = self.store.ids();
        ResponseHeader { cluster_id, member_id, revision: answer.revision, raft_term: answer.epoch.into() }
    }

    pub(super) fn header_only(&self, answer: &Answer) -> HeaderResponse {
        HeaderResponse { header: Some(self.header(answer)) }
    }
}
