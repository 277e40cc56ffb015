//! The requests that list, truncate and delete streams.

use reqwest::Method;

use super::{Client, ClientError};
use crate::id::RecordId;
use crate::query::Query;
use crate::streams::{StreamList, Target, Truncated};

impl Client {
    /// Counts the query's matches by stream.
    pub async fn streams(&self, query: &Query) -> Result<StreamList, ClientError> {
        self.call(Method::GET, "/v1/streams", &query.to_parameters()).await
    }

    /// Removes for good the records that have arrived so far and have an ID below `before`.
    pub async fn truncate(
        &self,
        target: &Target,
        before: RecordId,
    ) -> Result<Truncated, ClientError> {
        let mut parameters = target.to_parameters();
        parameters.push("before", before);
        parameters.push("confirm", target.name());
        self.call(Method::POST, "/v1/streams/truncate", &parameters).await
    }

    /// Removes for good all records that have arrived so far.
    pub async fn delete(&self, target: &Target) -> Result<Truncated, ClientError> {
        let mut parameters = target.to_parameters();
        parameters.push("confirm", target.name());
        self.call(Method::POST, "/v1/streams/delete", &parameters).await
    }
}
