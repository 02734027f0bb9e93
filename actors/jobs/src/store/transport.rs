//! Carries the requests of `object_store` over the node's own HTTP client, on the storage's thread.

use std::{io, time::Duration};

use actix::ArbiterHandle;
use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::{
    ClientOptions,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
    },
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use weir_core::{socket::http_client, task};

/// Up to the response's head, and again for each piece of its body.
const TIMEOUT: Duration = Duration::from_secs(20);

type Reply = oneshot::Sender<Result<HttpResponse, HttpError>>;

#[derive(Debug, Clone)]
pub(super) struct Transport(pub ArbiterHandle);

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (reply, response) = oneshot::channel();
        self.0.spawn_fn(move || drop(task::spawn(exchange(request, reply))));
        response.await.map_err(failure)?
    }
}

fn failure(error: impl ToString) -> HttpError {
    HttpError::new(HttpErrorKind::Request, io::Error::other(error.to_string()))
}

async fn exchange(request: HttpRequest, reply: Reply) {
    let (pieces, mut received) = mpsc::channel::<Result<Frame<Bytes>, HttpError>>(1);
    let send = async {
        let (head, body) = request.into_parts();
        let method = head.method.as_str().parse().map_err(failure)?;
        let mut request = http_client().request(method, head.uri.to_string());
        for (name, value) in &head.headers {
            request = request.append_header((name.as_str(), value.as_bytes()));
        }
        let answer = request.send_body(body.collect().await?.to_bytes()).await.map_err(failure)?;
        let mut response = http1::Response::builder().status(answer.status().as_u16());
        for (name, value) in answer.headers() {
            response = response.header(name.as_str(), value.as_bytes());
        }
        let body = HttpResponseBody::new(StreamBody::new(stream::poll_fn(move |cx| received.poll_recv(cx))));
        Ok((response.body(body).map_err(failure)?, answer))
    };
    let (response, mut body) = match timeout(TIMEOUT, send).await.map_err(failure).flatten() {
        Ok(answered) => answered,
        Err(error) => return drop(reply.send(Err(error))),
    };
    drop(reply.send(Ok(response)));
    while let Some(piece) = timeout(TIMEOUT, body.next())
        .await
        .map_or_else(|late| Some(Err(failure(late))), |piece| Some(piece?.map_err(failure)))
    {
        let is_last = piece.is_err();
        if pieces.send(piece.map(Frame::data)).await.is_err() || is_last {
            return;
        }
    }
}
