//! What the application is told, as it waits in the directory and as it is sent.

use awc::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use weir_config::{HttpUrl, Settings};
use weir_protocol::control::{Output, Publication};

use crate::{context::NodeContext, webhook};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Available(Output),
    Closed,
    /// About a stream and not a publish, with all of its headers.
    OfStream(Vec<(String, String)>),
    /// The body of a signed call to `stream_events.url`. All others go to `event_callback.url`.
    Signed(Value),
}

impl Event {
    pub(super) fn url<'a>(&self, settings: &'a Settings) -> Option<&'a HttpUrl> {
        match self {
            Self::Signed(_) => settings.stream_events_url.as_ref(),
            _ => settings.event_callback_url.as_ref(),
        }
    }

    /// The error says why the application did not take it.
    pub(super) async fn post(&self, node: &NodeContext, stream: &Publication, id: &str) -> Result<(), String> {
        let settings = &node.settings;
        let url = self.url(settings).ok_or("this node has no URL for it")?;
        let mut headers =
            vec![("x-streaming-channel", stream.channel.as_str()), ("x-streaming-id", stream.id.as_str())];
        match self {
            Self::Signed(body) => {
                let status = webhook::post_signed(url, settings.webhook_secret.as_ref(), id, body).await?;
                return if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) };
            }
            Self::OfStream(all) => headers = all.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect(),
            Self::Closed => headers.push(("x-event-type", "stream-closed")),
            Self::Available(Output { kind, resolution, index_file, start_time }) => {
                headers.extend([
                    ("x-event-type", "stream-available"),
                    ("x-stream-type", kind.name()),
                    ("x-resolution", resolution),
                    ("x-index-file", index_file),
                ]);
                headers.extend(start_time.as_deref().map(|time| ("x-start-time", time)));
            }
        }
        match webhook::call(url, settings.event_callback_authorization.as_ref(), &headers).await? {
            (StatusCode::OK, _) => Ok(()),
            (status, _) => Err(format!("it answered {status}")),
        }
    }
}
