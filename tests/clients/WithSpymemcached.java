import java.net.InetSocketAddress;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import java.util.Scanner;
import net.spy.memcached.CASResponse;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

/** Runs spymemcached on the protocol named by the second argument. */
public final class WithSpymemcached {
  private WithSpymemcached() {}

  /** Takes a port and a protocol. */
  public static void main(String[] arguments) throws Exception {
    var protocol = arguments[1].equals("binary") ? Protocol.BINARY : Protocol.TEXT;
    var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setDaemon(true);
    var server = new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0]));
    var client = new MemcachedClient(factory.setOpTimeout(30_000).build(), List.of(server));

    exercise(client, "before");
    Map<String, Object> kept = new HashMap<>();
    for (int n = 0; n < 500; n++) {
      kept.put("kept:" + n, n);
      // Not waited for, so that the client batches them, on binary as quiet sets.
      client.set("kept:" + n, 600, n);
    }
    final long token = client.gets("kept:0").getCas();

    System.out.println("half-way");
    new Scanner(System.in).nextLine();

    check(kept, client.getBulk(kept.keySet()));
    check(CASResponse.OK, client.cas("kept:0", token, "changed"));
    exercise(client, "after");
    check(true, client.flush().get());
    check(Map.of(), client.getBulk(kept.keySet()));
  }

  private static void exercise(MemcachedClient client, String key) throws Exception {
    check(null, client.get(key));
    check(false, client.replace(key, 600, "x").get());
    check(true, client.add(key, 600, "b").get());
    check(false, client.add(key, 600, "x").get());
    check(true, client.append(key, "c").get());
    check(true, client.prepend(key, "a").get());
    var read = client.gets(key);
    check("abc", read.getValue());
    check(true, client.touch(key, 900).get());
    check(CASResponse.OK, client.cas(key, read.getCas(), "x".repeat(500_000)));
    check(CASResponse.EXISTS, client.cas(key, read.getCas(), "late"));
    check("x".repeat(500_000), client.get(key));
    check(true, client.delete(key).get());
    check(CASResponse.NOT_FOUND, client.cas(key, read.getCas(), "late"));
    check(10L, client.incr(key, 1, 10, 600));
    check(15L, client.incr(key, 5));
    check(0L, client.decr(key, 100));
    check(true, client.getVersions().values().iterator().next().startsWith("1.6."));
    check(true, client.getStats().values().iterator().next().containsKey("cmd_get"));
  }

  private static void check(Object wanted, Object got) {
    if (!Objects.equals(wanted, got)) {
      throw new AssertionError("wanted " + wanted + ", got " + got);
    }
  }
}
