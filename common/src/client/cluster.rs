//! The requests that inspect and administer the cluster.

use reqwest::Method;

use super::{Client, ClientError};
use crate::cost::{RunningSearch, SearchId, SearchList};
use crate::query::Parameters;
use crate::status::{ClusterStatus, NodeStatus, RepairProgress};

impl Client {
    pub async fn status(&self) -> Result<ClusterStatus, ClientError> {
        self.call(Method::GET, "/v1/status", &Parameters::default()).await
    }

    /// Has each store verify its segments and restore their copies, one store after another.
    pub async fn repair(&self, report: impl FnMut(&RepairProgress)) -> Result<(), ClientError> {
        self.follow_repair("/v1/repair", &Parameters::default(), report).await
    }

    /// Makes a store, named by ID or API address, copy all its data to the other stores.
    pub async fn drain(
        &self,
        node: &str,
        report: impl FnMut(&RepairProgress),
    ) -> Result<(), ClientError> {
        self.follow_repair("/v1/drain", &naming(node), report).await
    }

    /// Removes a dead node, named by ID or API address, from the cluster. Returns its last known
    /// status.
    pub async fn forget(&self, node: &str) -> Result<NodeStatus, ClientError> {
        self.call(Method::POST, "/v1/forget", &naming(node)).await
    }

    /// Lists the searches, tails, readers and rules that are running on any node.
    pub async fn searches(&self) -> Result<SearchList, ClientError> {
        self.call(Method::GET, "/v1/searches", &Parameters::default()).await
    }

    /// Cancels a running search, and returns what it had cost.
    pub async fn cancel_search(&self, id: SearchId) -> Result<RunningSearch, ClientError> {
        let mut parameters = Parameters::default();
        parameters.push("id", id);
        self.call(Method::POST, "/v1/searches/cancel", &parameters).await
    }

    async fn follow_repair(
        &self,
        path: &str,
        parameters: &Parameters,
        mut report: impl FnMut(&RepairProgress),
    ) -> Result<(), ClientError> {
        let mut lines = self.request(Method::POST, path, parameters).await?;
        loop {
            let progress: RepairProgress =
                lines.parse_next(|line| serde_json::from_str(line)).await?;
            report(&progress);
            if progress.is_done && progress.stores_left == 0 {
                return Ok(());
            }
        }
    }
}

fn naming(node: &str) -> Parameters {
    let mut parameters = Parameters::default();
    parameters.push("node", node);
    parameters
}
