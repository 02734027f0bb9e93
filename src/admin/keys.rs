//! Replaces the key of one channel.

use actix_web::{
    http::StatusCode,
    web::{self, Json},
};
use serde::Serialize;
use utoipa::ToSchema;
use weir_core::http::Problem;
use weir_protocol::control::Name;

use super::{Admin, sharing::Shared};

#[derive(Serialize, ToSchema)]
pub struct ChannelKey {
    key: String,
}

/// Replace a channel's key
///
/// The old key stops working on every node, and whoever publishes with it is closed.
#[utoipa::path(post, path = "/api/v1/channels/{id}/key", params(("id" = String, Path, description = "The channel's name")), responses((status = 200, description = "The new key", body = ChannelKey)))]
pub async fn replace(admin: web::Data<Admin>, id: web::Path<String>) -> Result<Json<ChannelKey>, Problem> {
    let channel: Name = id.parse().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))?;
    let (node, keys) = (&admin.node, admin.node.keys.load_full());
    let refuse = |reason| Problem::new(StatusCode::CONFLICT, reason);
    if node.settings.key_verification_url.is_some() || node.settings.control_url.is_some() || keys.elsewhere.checks_keys
    {
        return Err(refuse("the application or another coordinator judges keys, so replace it there"));
    }
    let key = |salt: &str| {
        keys.channel_key(&channel, salt).ok_or_else(|| refuse("this node has no publish secret to make keys from"))
    };
    key("")?;
    let full = |full| Problem::new(StatusCode::CONFLICT, format!("too many channels with replaced keys: {full}"));
    let salt = node.key_salts.replace(&channel).await.map_err(full)?;
    admin.share(Shared::KeySalts, channel.as_str()).await?;
    Ok(Json(ChannelKey { key: key(&salt)? }))
}
