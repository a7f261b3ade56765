//! The nodes of an ElastiCache cluster, from `DescribeCacheClusters`.

use std::error::Error;
use std::time::Duration;

use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region};
use aws_sdk_elasticache::Client;
use aws_sdk_elasticache::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_elasticache::operation::describe_cache_clusters::DescribeCacheClustersError;
use aws_sdk_elasticache::types::CacheNode;

use super::Poll;
use crate::config::ElastiCache;
use crate::node::{Address, Member};

const OPERATION_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_PAGES: usize = 100;

pub struct Api {
    cluster: ElastiCache,
    client: Option<Client>,
}

impl Api {
    pub fn new(cluster: ElastiCache) -> Self {
        Self { cluster, client: None }
    }

    async fn client(&mut self) -> Result<Client, String> {
        if let Some(client) = &self.client {
            return Ok(client.clone());
        }
        // The next poll is the retry; more would only deepen a throttled account's trouble.
        let mut loader = aws_config::defaults(BehaviorVersion::latest())
            .retry_config(RetryConfig::disabled())
            .timeout_config(TimeoutConfig::builder().operation_timeout(OPERATION_TIMEOUT).build());
        if let Some(region) = &self.cluster.region {
            loader = loader.region(Region::new(region.clone()));
        }
        let shared = loader.load().await;
        if shared.region().is_none() {
            return Err("no AWS region is known; set the source's `region`, or AWS_REGION".into());
        }
        // Set for this service alone, so that credentials still come from the real STS.
        let mut config = aws_sdk_elasticache::config::Builder::from(&shared);
        if let Some(url) = &self.cluster.endpoint_url {
            config = config.endpoint_url(url);
        }
        Ok(self.client.insert(Client::from_conf(config.build())).clone())
    }
}

impl Poll for Api {
    async fn members(&mut self) -> Result<Vec<Member>, String> {
        let client = self.client().await?;
        let id = &self.cluster.cluster_id;
        let (mut members, mut marker) = (Vec::new(), None);
        for _ in 0..MAX_PAGES {
            let request = client.describe_cache_clusters().cache_cluster_id(id);
            let page = request.show_cache_node_info(true).set_marker(marker).send().await;
            let page = page.map_err(|error| explain(&error, id))?;
            for cluster in page.cache_clusters() {
                if cluster.cache_cluster_id().is_some_and(|other| !other.eq_ignore_ascii_case(id)) {
                    continue;
                }
                if let Some(engine) = cluster.engine().filter(|engine| *engine != "memcached") {
                    return Err(format!("cluster {id} runs {engine}; name a memcached cluster"));
                }
                for node in cluster.cache_nodes() {
                    members.extend(member(node)?);
                }
            }
            marker = page.marker.filter(|marker| !marker.is_empty());
            if marker.is_none() {
                return Ok(members);
            }
        }
        Err(format!("the answer did not end within {MAX_PAGES} pages"))
    }
}

/// `None` for a node that is still being created, and so has no endpoint.
fn member(node: &CacheNode) -> Result<Option<Member>, String> {
    let Some((host, port)) = node.endpoint().and_then(|at| at.address().zip(at.port())) else {
        return Ok(None);
    };
    let address = Address::new(host, port.try_into().unwrap_or(0))
        .map_err(|error| format!("it lists a node at {host:?}, port {port}: {error}"))?;
    let zone = node.customer_availability_zone().and_then(|zone| crate::config::name(zone).ok());
    Ok(Some(Member { zone, ..address.into() }))
}

fn explain(error: &SdkError<DescribeCacheClustersError>, id: &str) -> String {
    let advice = match error.code() {
        Some("CacheClusterNotFound") => {
            format!("cluster {id} was not found; check `cluster_id`, `region` and the account")
        }
        Some("AccessDenied" | "AccessDeniedException" | "UnauthorizedOperation") => {
            "access denied; allow the IAM action elasticache:DescribeCacheClusters".into()
        }
        Some("Throttling" | "ThrottlingException" | "RequestLimitExceeded") => {
            "throttled by AWS; raise discovery.interval, or use a config-endpoint source".into()
        }
        Some("InvalidClientTokenId" | "SignatureDoesNotMatch" | "ExpiredToken") => {
            "AWS refused the credentials".into()
        }
        Some(code) => format!("ElastiCache answered {code}"),
        None => {
            let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
            let causes: Vec<_> = causes.map(ToString::to_string).collect();
            format!("cannot ask ElastiCache: {}", causes.join(": "))
        }
    };
    error.message().map_or(advice.clone(), |message| format!("{advice} ({message})"))
}
