"""Django with sessions in its stock cache backend. Users view pages until the input ends.

It prints a line after each input line, once every user has viewed one more page.
"""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import django
from django.conf import settings
from django.http import HttpResponse
from django.test import Client
from django.urls import path

settings.configure(
    SECRET_KEY="for tests",
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.cache",
    CACHES={
        "default": {
            "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
            "LOCATION": f"127.0.0.1:{sys.argv[1]}",
        }
    },
)
django.setup()


def page(request):
    request.session["views"] = request.session.get("views", 0) + 1
    return HttpResponse(str(request.session["views"]))


urlpatterns = [path("", page)]
users = [Client() for _ in range(150)]
asked, ended = threading.Semaphore(0), threading.Event()


def listen():
    for _ in sys.stdin:
        asked.release()
    ended.set()


threading.Thread(target=listen, daemon=True).start()
views = 0
with ThreadPoolExecutor(4) as workers:
    while not ended.is_set():
        must_answer = asked.acquire(blocking=False)
        views += 1
        seen = list(workers.map(lambda user: int(user.get("/").content), users))
        assert seen == [views] * len(users), f"{len(users) - seen.count(views)} were logged out"
        if must_answer:
            print("all logged in", flush=True)
